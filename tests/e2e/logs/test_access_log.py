"""The access log: its formats, destinations, and what happens when they stall."""
import json
import re
import signal
import socket

import pytest

from harness import PATIENCE_S, ROOT, Gate, concurrently, ringside, wait_until

LINES = "ringside_access_log_lines_total"


def lines(path, count):
    def complete():
        found = path.read_text().split("\n")[:-1]
        return found if len(found) >= count else None
    return wait_until(complete, f"{count} lines in {path}")


@pytest.fixture
def log(scratch):
    return scratch / "access.log"


def test_a_json_line_tells_the_whole_request(origin, make_edge, log, protocol):
    origin.serve("/a", b"hello")
    client = make_edge(origin, {"access_log": log}).client(protocol)
    for _ in range(2):
        client.get("/a?x=1", {"User-Agent": "probe", "Referer": "http://localhost/from"})
    miss, hit = map(json.loads, lines(log, 2))
    manual = (ROOT / "docs/operations.md").read_text()
    assert [key for key in hit if f"`{key}`" not in manual] == []
    assert miss["outcome"] == "miss"
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z", hit.pop("time"))
    assert hit.pop("cache_status").startswith("Ringside; hit")
    assert hit.pop("latency_us") <= hit.pop("duration_us")
    assert hit == {
        "client": "127.0.0.1", "zone": "default", "method": "GET", "host": "localhost",
        "scheme": "http" if protocol == "http1" else "https", "target": "/a?x=1",
        "protocol": "HTTP/2.0" if protocol == "h2" else "HTTP/1.1", "status": 200,
        "body_bytes": 5, "outcome": "hit", "referer": "http://localhost/from",
        "user_agent": "probe", "complete": True}


def ask_with_odd_text(edge):
    raw = edge.raw()
    raw.send(b'GET /a HTTP/1.1\r\nHost: h\r\nUser-Agent: "},\\\t\xff\r\n\r\n')
    raw.response()


def test_text_from_a_client_stays_text_in_json(origin, make_edge, log):
    ask_with_odd_text(make_edge(origin, {"access_log": log}))
    assert json.loads(lines(log, 1)[0])["user_agent"] == '"},\\\t\xff'


def test_the_combined_format(origin, make_edge, log):
    origin.serve("/a", b"hello")
    ask_with_odd_text(make_edge(origin, {"access_log": {"file": log, "format": "combined"}}))
    before, time, after = re.split(r"[][]", lines(log, 1)[0])
    assert re.fullmatch(r"\d\d/\w{3}/\d{4}:\d\d:\d\d:\d\d \+0000", time)
    assert before + after == r'127.0.0.1 - -  "GET /a HTTP/1.1" 200 5 "-" "\x22},\x5C\x09\xFF"'


def test_a_client_that_leaves_first_is_logged_as_499(origin, make_edge, log):
    gate = Gate()
    origin.serve("/slow", gate=gate)
    response = make_edge(origin, {"access_log": log}).client("h2").start("/slow")
    gate.wait_reached()
    response.close()
    entry = json.loads(lines(log, 1)[0])
    assert (entry["status"], entry["complete"]) == (499, False)


def test_tokens_stay_out(origin, make_edge, log):
    origin.serve("/a")
    edge = make_edge(config={"access_log": log, "zones": {"site": {
        "hosts": "localhost", "origin": origin.url,
        "access": {"signed_link": {"secrets": "a secret of sufficient length"}}}}})
    link = ringside("sign", "--config", edge.config_path, "http://localhost/a").stdout.strip()
    target = link.removeprefix("http://localhost")
    token = max(re.findall(r"[\w-]+", target), key=len)
    assert edge.get(target, {"Referer": link}).status == 200
    assert edge.get(target.replace("/a", "/b")).status == 403
    assert edge.get(target, host="unknown").status == 421
    assert edge.request("TRACE", target).status == 405
    assert len(token) > 20 and token not in "".join(lines(log, 4))


@pytest.mark.tsan
def test_no_line_is_lost_across_rotation_and_exit(origin, make_edge, log):
    origin.serve("/a")
    edge = make_edge(origin, {"access_log": log})
    rotated = log.with_suffix(".1")

    def ask(index):
        client = edge.client()
        for count in range(100):
            client.get("/a", {"User-Agent": f"{index}-{count} {'x' * 4000}",
                              "Referer": "y" * 4000})
            if (index, count) == (0, 50):
                log.rename(rotated)
                edge.signal(signal.SIGUSR1)
                wait_until(log.exists)
    concurrently(ask, 6)
    edge.stop()
    assert "0-99 " in log.read_text()
    entries = [json.loads(line) for line in (rotated.read_text() + log.read_text()).splitlines()]
    assert len({entry["user_agent"] for entry in entries}) == len(entries) == 600


def test_it_can_go_to_standard_output(origin, make_edge):
    edge = make_edge(origin, {"access_log": "-"})
    edge.get("/a")
    assert json.loads(edge.wait_for_log(r"^\{.*")[0])["target"] == "/a"


def collector(path, kind):
    listener = socket.socket(socket.AF_UNIX, kind)
    listener.settimeout(PATIENCE_S)
    listener.bind(str(path))
    if kind == socket.SOCK_STREAM:
        listener.listen()
    return listener


def test_a_datagram_socket_gets_a_line_in_each(origin, make_edge, log):
    with collector(log, socket.SOCK_DGRAM) as listener:
        client = make_edge(origin, {"access_log": {"socket": log}}).client()
        for path in ("/a", "/b"):
            client.get(path)
        assert [json.loads(listener.recv(4096))["target"] for _ in "ab"] == ["/a", "/b"]


def test_a_collector_may_start_late(origin, make_edge, log):
    edge = make_edge(origin, {"access_log": {"socket": log}})
    edge.get("/early")
    edge.wait_for_metric(LINES, {"result": "dropped"}, equals=1)
    with collector(log, socket.SOCK_STREAM) as listener:
        edge.get("/late")
        with listener.accept()[0] as peer, peer.makefile() as stream:
            assert json.loads(stream.readline())["target"] == "/late"


def test_a_stalled_collector_costs_lines_but_no_requests(origin, make_edge, log):
    origin.serve("/a")
    with collector(log, socket.SOCK_STREAM):
        edge = make_edge(origin, {"access_log": {"socket": log}}, workers=1)
        client = edge.client()
        for _ in range(300):
            assert client.get("/a", {"User-Agent": '"' * 4096}).status == 200
        assert edge.metric(LINES, {"result": "dropped"}) > 0
        edge.stop()

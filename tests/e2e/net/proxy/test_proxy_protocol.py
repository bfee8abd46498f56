"""Balancers that name their clients with the PROXY protocol."""
import contextlib
import subprocess

import pytest

from harness import MIB, PROTOCOLS, Client, Cut, RawClient, Seeded, free_port, tool, wait_until
from harness.fronting import NO_STORE
from harness.host import is_listening

BALANCER, STRANGER = "127.0.0.8", "127.0.0.20"
LINE = "PROXY TCP4 192.0.2.1 192.0.2.2 4000 80\r\n"
REQUEST = "GET /a HTTP/1.1\r\nHost: a\r\nX-Forwarded-For: 198.51.100.1\r\n\r\n"


def configuration(origin, **node):
    origin.serve("/a", headers=NO_STORE)
    return {**node, "zones": {"site": {"hosts": "*", "origin": origin.url,
                                       "access": {"deny": "127.0.0.66"}}}}


def last_client(origin):
    return origin.seen()[-1].headers["X-Forwarded-For"]


@contextlib.contextmanager
def haproxy(folder, targets):
    """Passes TCP on to each (address, option). Gives the address that it listens on for each."""
    ports = [free_port() for _ in targets]
    (folder / "haproxy.cfg").write_text(
        "global\n nbthread 1\n maxconn 50\n noreuseport\n"
        "defaults\n mode tcp\n timeout connect 30s\n timeout client 30s\n timeout server 30s\n"
        + "".join(f"listen at{port}\n bind 127.0.0.1:{port}\n"
                  f" server edge {host}:{to} source {BALANCER} {option}\n"
                  for port, ((host, to), option) in zip(ports, targets)))
    with subprocess.Popen([tool("haproxy"), "-db", "-f", folder / "haproxy.cfg"]) as process:
        try:
            wait_until(lambda: all(map(is_listening, ports)), "HAProxy to listen")
            yield [("127.0.0.1", port) for port in ports]
        finally:
            process.terminate()


def test_haproxy_names_the_client_in_either_version_over_every_protocol(origin, make_edge, scratch):
    edge = make_edge(config=configuration(origin, trusted_proxies=BALANCER, proxy_protocol=True))
    cases = [(protocol, option) for protocol in PROTOCOLS
             for option in ("send-proxy", "send-proxy-v2 proxy-v2-options crc32c")]
    upload = Seeded(MIB)
    with haproxy(scratch, [(edge.address(protocol), option) for protocol, option in cases]) as ways:
        for address, (protocol, _) in zip(ways, cases):
            with Client(address, protocol, source="127.0.0.77") as client:
                assert client.request("POST", "/a", body=upload).status == 200
                assert origin.seen()[-1].body == bytes(upload)
                assert client.get("/a", {"X-Forwarded-For": "198.51.100.1"}).status == 200
                assert last_client(origin) == "127.0.0.77"
            with Client(address, protocol, source="127.0.0.66") as client:
                assert client.get("/a").status == 403


def test_only_listed_senders_may_and_must_send_it(origin, make_edge):
    edge = make_edge(config=configuration(origin, proxy_protocol=["127.0.0.8/30"]))

    def ask(source, data):
        raw = edge.raw(source=source)
        raw.send(data if isinstance(data, bytes) else data.encode())
        return raw.response().status

    assert ask(BALANCER, LINE + REQUEST) == 200 and last_client(origin) == "192.0.2.1"
    assert ask(BALANCER, "PROXY TCP6 2001:db8::1 ::1 1 2\r\n" + REQUEST) == 200
    assert last_client(origin) == "2001:db8::1"
    local = b"\r\n\r\n\0\r\nQUIT\n\x20\x00\xff\xff" + bytes(0xffff)
    assert ask(BALANCER, local + REQUEST.encode()) == 200 and last_client(origin) == BALANCER
    assert ask(STRANGER, REQUEST) == 200 and last_client(origin) == STRANGER

    asked = origin.count()
    assert ask(STRANGER, LINE + REQUEST) in (400, 501)
    assert ask(BALANCER, LINE + LINE + REQUEST) in (400, 501)
    with pytest.raises(Cut):
        ask(BALANCER, REQUEST)
    edge.wait_for_log(f"{BALANCER} is in proxy_protocol, but sent no valid PROXY header")
    assert origin.count() == asked

    edge.write_config(configuration(origin, proxy_protocol=STRANGER))
    assert edge.cli("reload").returncode == 0
    wait_until(lambda: ask(STRANGER, LINE + REQUEST) == 200, "the new sender to be believed")


def test_a_header_that_never_ends_gets_the_time_of_a_head(origin, make_edge):
    edge = make_edge(config=configuration(origin, proxy_protocol=BALANCER,
                                          client_timeouts={"head": "100ms"}))
    for protocol in ("http1", "tls"):
        with RawClient(edge.address(protocol), source=BALANCER) as stalled:
            stalled.send(b"PROXY TCP4 ")
            assert stalled.read_to_end() == b""
    edge.wait_for_metric("ringside_connections_closed_total", {"reason": "idle_timeout"}, equals=2)

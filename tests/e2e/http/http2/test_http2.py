"""HTTP/2: real clients, flow control, limits, timeouts and draining."""
import re
import signal
import subprocess

import pytest

from harness import KIB, MIB, PATIENCE_S, Cut, Gate, Seeded, authority, tool, wait_until
from harness.frames import (ACK, CANCEL, CONTINUATION, DATA, END_HEADERS, END_STREAM,
                            ENHANCE_YOUR_CALM, FLOW_CONTROL_ERROR, FRAME_BYTES, GOAWAY, HEADERS,
                            INTERNAL_ERROR, NO_ERROR, PING, PRIORITY, PROTOCOL_ERROR,
                            REFUSED_STREAM, RST_STREAM, SETTINGS, WINDOW_UPDATE, Peer, pack, word)
from harness.fronting import NO_STORE, fronting


@pytest.fixture
def peer(edge):
    return Peer(edge)


def hasty(origin, make_edge, **timeouts):
    return make_edge(**fronting(origin, node={"client_timeouts": timeouts}))


def run(program, *arguments):
    return subprocess.run([tool(program), *arguments], check=True, capture_output=True,
                          timeout=PATIENCE_S)


# ---- Real clients ----

@pytest.mark.tsan
@pytest.mark.parametrize("size, count", [(KIB, 4000), (MIB, 40)])
def test_h2load_runs_clean(origin, edge, size, count):
    origin.serve("/a", Seeded(size))
    report = run("h2load", f"-n{count}", "-c4", "-m100", edge.url("/a", "h2")).stdout.decode()
    assert "Application protocol: h2" in report
    assert f"{count} succeeded, 0 failed, 0 errored, 0 timeout" in report
    assert f"({count * size}) data" in report


@pytest.mark.parametrize("protocol", ["h2", "http1"], ids=["alpn", "prior-knowledge"])
def test_nghttp_runs_clean_with_a_tiny_window(origin, edge, protocol):
    origin.serve("/a", body := Seeded(300 * KIB))
    for _ in ("miss", "hit"):
        assert body == run("nghttp", "-w10", edge.url("/a", protocol)).stdout
    trace = run("nghttp", "-nv", edge.url("/a", protocol)).stdout.decode()
    assert set(re.findall(r"error_code=(\w+)", trace)) == {"NO_ERROR"}


def test_curl_uploads_after_100_continue(origin, edge, scratch):
    (scratch / "file").write_bytes(bytes(body := Seeded(2 * MIB)))
    origin.route("/echo", lambda request: request.respond(body=request.body))
    result = run("curl", "-sv", "--http2", "--noproxy", "*", "--cacert", authority().cert,
                 "-H", "Expect: 100-continue", "--expect100-timeout", "60", "-T", scratch / "file",
                 edge.url("/echo", "h2"))
    assert b"< HTTP/2 100" in result.stderr
    assert body == result.stdout


# ---- Requests and responses ----

def test_cookie_crumbs_are_joined(origin, peer):
    crumbs = [f"c{number}=v" for number in range(300)]
    peer.request(1, fields=[("cookie", crumb) for crumb in crumbs])
    assert peer.status(1) == 404
    assert origin.seen()[0].headers.all("Cookie") == ["; ".join(crumbs)]


@pytest.mark.parametrize("status, arguments", [
    (404, {"fields": [("host", "LocalHost")]}),
    (404, {"fields": [("host", "localhost")], "host": None}),
    (400, {"fields": [("host", "other.test")]}),
    (400, {"host": "localhost:x"}),
    (414, {"path": "/" + "a" * 16 * KIB}),
    (417, {"fields": [("expect", "miracles")]}),
    (431, {"fields": [(f"x-{number}", "a" * 10_000) for number in range(7)]}),
    (431, {"fields": [(f"x-{number}", "a") for number in range(257)]}),
    (431, {"fields": [("x-compressible", "a" * 3000)] * 200}),
], ids=["same-host", "only-host", "two-hosts", "bad-host", "long-target", "expectation",
        "large-head", "many-fields", "hpack-bomb"])
def test_a_head_is_judged_as_in_http1_and_the_connection_lives(origin, peer, status, arguments):
    peer.request(1, **arguments)
    response = peer.expect(HEADERS, 1).fields
    assert response[":status"] == str(status) and "cache-status" in response and "date" in response
    assert origin.count() == (status == 404)
    peer.request(3, "/next")
    assert peer.status(3) == 404


def test_a_host_with_a_user_name_is_refused(origin, peer):
    """With 400 on Debian 12. Debian 13's nghttp2 resets the stream first."""
    peer.request(1, "/refused", host="user@localhost")
    peer.request(3, "/next")
    assert peer.status(3) == 404
    assert origin.count() == origin.count("/next") == 1


def test_what_could_smuggle_a_request_resets_the_stream(origin, peer):
    for number, arguments in enumerate([
        {"path": "/a HTTP/1.1\r\nHost: b"},
        {"method": "GET /b"},
        {"fields": [("x", "a\r\nHost: b")]},
        {"fields": [("x: a\r\ny", "b")]},
        {"fields": [("transfer-encoding", "chunked")]},
        {"fields": [("content-length", "5")], "method": "POST"},
    ]):
        peer.request(2 * number + 1, **arguments)
        assert peer.expect(RST_STREAM, 2 * number + 1).code == PROTOCOL_ERROR
    assert origin.count() == 0


def test_a_response_head_of_many_frames_arrives_whole(origin, edge):
    fields = {f"X-{number}": bytes(Seeded(4000, number)).hex() for number in range(7)}
    origin.serve("/a", b"", {**NO_STORE, **fields})
    response = edge.get("/a", protocol="h2")
    assert {name: response.headers[name] for name in fields} == fields


def test_trailers_end_a_request_and_are_dropped(origin, peer):
    peer.request(1, method="POST", flags=0)
    peer.send(pack(DATA, 1, b"body"))
    peer.send(pack(HEADERS, 1, b"\x00\x09x-trailer\x01a", END_HEADERS | END_STREAM))
    assert peer.status(1) == 404
    assert origin.seen()[0].body == b"body" and "X-Trailer" not in origin.seen()[0].headers


@pytest.mark.parametrize("chunked", [False, True])
def test_a_failed_body_resets_only_its_stream(origin, peer, chunked):
    gate = Gate(at=500)
    origin.serve("/cut", Seeded(2000), NO_STORE, chunked=chunked, gate=gate, cut_at=1000)
    peer.request(1, "/cut")
    assert peer.status(1) == 200
    gate.open()
    assert peer.expect(RST_STREAM, 1).code == INTERNAL_ERROR
    assert not any(frame.flags & END_STREAM for frame in peer.seen if frame.stream == 1)
    peer.request(3)
    assert peer.status(3) == 404


def test_a_cancelled_stream_lets_go_of_the_origin(origin, edge):
    origin.serve("/endless", Seeded(1 << 40), NO_STORE)
    client = edge.client("h2")
    client.open("/endless").close()
    assert origin.seen()[0].finished.wait(PATIENCE_S)
    assert client.get("/next").status == 404


def test_an_early_response_tells_the_client_to_stop_sending(origin, peer):
    origin.route("/", lambda request: (request.respond(413), Gate().hold()), read_body=False)
    peer.request(1, method="PUT", flags=0)
    assert peer.status(1) == 413
    assert peer.expect(RST_STREAM, 1).code == NO_ERROR


def test_a_refused_upload_is_not_invited(origin, make_edge):
    edge = make_edge(config={"zones": {"site": {"hosts": "a.test", "origin": origin.url}}})
    peer = Peer(edge)
    peer.request(1, method="PUT", fields=[("expect", "100-continue")], flags=0)
    assert peer.status(1) == 421


# ---- Flow control ----

def test_a_stream_that_is_not_read_holds_up_its_origin_and_no_other_stream(origin, edge):
    origin.serve("/big", big := Seeded(32 * MIB), NO_STORE)
    origin.serve("/other", other := Seeded(4 * MIB, 1), NO_STORE)
    client = edge.client("h2")
    stalled = client.open("/big")
    client.get("/other").check(other)
    assert origin.bytes_sent("/big") < len(big)
    stalled.check(big)
    assert len(client.connections) == 1


@pytest.mark.release_only
def test_a_client_that_grants_huge_windows_but_hardly_reads_costs_little(origin, make_edge):
    origin.serve("/a", Seeded(4 * MIB))
    edge = make_edge(origin, workers=1)
    edge.get("/a")
    before = edge.own_memory()
    peer = Peer(edge, window=1 << 30)
    peer.send(pack(WINDOW_UPDATE, 0, word(1 << 30))
              + b"".join(peer.head(stream, "/a") for stream in range(1, 200, 2)))
    peer.expect(DATA, 199)
    assert edge.own_memory() - before < 16 * MIB


@pytest.fixture
def blocked(origin, make_edge):
    """A peer whose requests are not consumed, as its first holds the only origin connection."""
    origin.serve("/hold", gate=(gate := Gate()), headers=NO_STORE)
    peer = Peer(make_edge(**fronting(origin, max_connections=1)))
    peer.gate = gate
    peer.send(pack(SETTINGS, flags=ACK))
    peer.request(1, "/hold")
    gate.wait_reached()
    peer.request(3, method="PUT", flags=0)
    peer.send(pack(DATA, 3, bytes(FRAME_BYTES)) * 16)
    return peer


def test_the_upload_window_opens_only_as_the_body_is_consumed(blocked):
    blocked.settle()
    assert blocked.total(WINDOW_UPDATE, 3) == 0
    blocked.gate.open()
    assert blocked.expect(WINDOW_UPDATE, 3).code >= 128 * KIB


def test_data_beyond_the_window_is_refused(blocked):
    blocked.send(pack(DATA, 3, b"x"))
    assert blocked.expect(RST_STREAM, 3).code == FLOW_CONTROL_ERROR


def test_a_cancelled_upload_gives_the_connection_its_window_back(blocked):
    blocked.settle()
    blocked.send(pack(RST_STREAM, 3, word(CANCEL)))
    assert blocked.expect(WINDOW_UPDATE).code == 256 * KIB


# ---- Limits ----

def test_streams_beyond_128_are_refused(origin, peer):
    origin.serve("/hold", gate=Gate())
    peer.send(b"".join(peer.head(stream, "/hold") for stream in range(1, 258, 2)))
    assert peer.expect(RST_STREAM, 257).code == REFUSED_STREAM
    assert [frame.stream for frame in peer.seen if frame.kind == RST_STREAM] == [257]


def test_the_heads_of_a_connection_are_limited_together(origin, peer):
    origin.serve("/hold", gate=Gate())
    fields = [("x-compressible", "a" * 3000)] * 20
    peer.send(b"".join(peer.head(stream, "/hold", fields) for stream in range(1, 80, 2)))
    assert peer.expect(RST_STREAM, 79).code == REFUSED_STREAM


FLOODS = {
    "resets": lambda peer, stream: peer.head(stream) + pack(RST_STREAM, stream, word(CANCEL)),
    "provoked-resets": lambda peer, stream: peer.head(stream, fields=[("connection", "close")]),
    "pings": lambda peer, stream: pack(PING, payload=bytes(8)),
    "settings": lambda peer, stream: pack(SETTINGS),
    "priorities": lambda peer, stream: pack(PRIORITY, stream, bytes(5)),
    "empty-data": lambda peer, stream: pack(DATA, 1),
}


@pytest.mark.parametrize("kind", FLOODS)
def test_a_flood_ends_its_connection_and_no_other(edge, peer, kind):
    peer.request(1, method="POST", flags=0)
    peer.send(b"".join(FLOODS[kind](peer, stream) for stream in range(3, 6000, 2)))
    assert peer.expect(GOAWAY).code == ENHANCE_YOUR_CALM
    peer.expect_end()
    assert edge.get("/other", protocol="h2").status == 404


def test_a_client_that_completes_requests_may_keep_cancelling_others(origin, peer):
    origin.serve("/a", b"")
    for first in range(1, 8000, 200):
        peer.send(b"".join(FLOODS["resets"](peer, stream) + peer.head(stream + 2, "/a")
                           for stream in range(first, first + 200, 4)))
        wanted = (first + 199) // 4
        while sum(frame.kind == HEADERS for frame in peer.seen) < wanted:
            peer.settle()
    assert not any(frame.kind == GOAWAY for frame in peer.seen)


def test_endless_continuations_end_the_connection(edge, peer):
    peer.send(pack(HEADERS, 1, b"\x82") + pack(CONTINUATION, 1) * 17)
    peer.expect_end()
    edge.wait_for_metric("ringside_connections_closed_total", {"reason": "bad_request"})


def test_an_idle_connection_makes_way_at_the_limit_on_connections(origin, make_edge):
    edge = make_edge(**fronting(origin, node={"max_connections": 16}), workers=1)
    peers = []
    for _ in range(17):
        peers.append(peer := Peer(edge))
        peer.request(1)
        assert peer.status(1) == 404
        peer.settle()
    assert peers[0].expect(GOAWAY).code == NO_ERROR
    peers[0].expect_end()


# ---- Timeouts ----

def test_pings_do_not_keep_an_idle_connection_open(origin, make_edge):
    peer = Peer(hasty(origin, make_edge, idle="300ms"))
    peer.request(1)
    with pytest.raises(Cut):
        wait_until(peer.settle, "the connection to close")
    assert (peer.seen[-1].kind, peer.seen[-1].code) == (GOAWAY, NO_ERROR)


def test_an_unfinished_head_times_out(origin, make_edge):
    peer = Peer(hasty(origin, make_edge, head="1s"))
    peer.request(1)
    peer.send(pack(HEADERS, 3, b"\x82"))
    assert peer.expect(GOAWAY).code == NO_ERROR
    peer.expect_end()


def test_stalled_streams_are_reset_but_not_one_that_waits_for_the_origin(origin, make_edge):
    origin.serve("/slow", b"late", NO_STORE, gate=(gate := Gate(at=1)))
    origin.serve("/a", Seeded(KIB))
    peer = Peer(hasty(origin, make_edge, send="300ms"), window=100)
    peer.request(1, "/slow")
    peer.expect(DATA, 1)
    peer.request(3, "/a")
    assert peer.expect(RST_STREAM, 3).code == CANCEL
    assert peer.total(DATA, 3) == 100
    peer.request(5, method="POST", flags=0)
    assert peer.expect(RST_STREAM, 5).code == CANCEL
    gate.open()
    assert peer.expect(DATA, 1).payload == b"ate"


# ---- Draining ----

def test_shutdown_announces_itself_and_finishes_running_streams(origin, edge, peer):
    origin.serve("/slow", b"late", NO_STORE, gate=(gate := Gate()))
    peer.request(1, "/slow")
    gate.wait_reached()
    edge.signal(signal.SIGTERM)
    assert peer.expect(GOAWAY).payload == word(2**31 - 1) + word(NO_ERROR)
    peer.send(pack(PING, payload=peer.expect(PING).payload, flags=ACK))
    assert peer.expect(GOAWAY).payload == word(1) + word(NO_ERROR)
    gate.open()
    assert peer.expect(DATA, 1).payload == b"late"
    peer.expect_end()
    peer.raw.close()
    edge.wait_for_exit()

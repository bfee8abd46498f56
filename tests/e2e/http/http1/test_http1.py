"""HTTP/1.x framing toward clients, and what is refused."""
import contextlib
import socket
import subprocess

import pytest

from harness import KIB, MIB, Cut, Gate, Seeded

CLOSED = "ringside_connections_closed_total"


def head(line, *fields):
    return "\r\n".join([line, "Host: localhost", *fields, "", ""]).encode()


def echo(request):
    request.respond(body=request.body)


@pytest.fixture(params=["http1", "tls"])
def raw(edge, request):
    return edge.raw(request.param)


def test_pipelined_requests_are_answered_in_order(raw, origin):
    gate = Gate()
    origin.serve("/slow", b"first", gate=gate)
    origin.serve("/big", Seeded(MIB))
    origin.route("/echo", echo)

    raw.send(head("GET /slow HTTP/1.1") + head("HEAD /big HTTP/1.1") + head("GET /big HTTP/1.1")
             + head("POST /echo HTTP/1.1", "Transfer-Encoding: chunked")
             + b"2\r\nup\r\n4;x=y\r\nload\r\n0\r\nTrailer: dropped\r\n\r\n"
             + head("GET /slow HTTP/1.1", "Connection: close"))
    gate.wait_reached()
    gate.open()

    assert raw.response().body == b"first"
    assert raw.response("HEAD").headers["Content-Length"] == str(MIB)
    raw.open().check(Seeded(MIB))
    assert raw.response().body == b"upload"
    assert raw.response().headers["Connection"] == "close"
    assert raw.receive() == b""


def test_a_long_pipeline_that_is_read_late_loses_nothing(edge, origin):
    body = Seeded(8 * KIB)
    origin.serve("/a", body)
    raw = edge.raw(receive_buffer=16 * KIB)

    raw.send(head("GET /a HTTP/1.1") * 2000)
    raw.socket.shutdown(socket.SHUT_WR)

    expected = body[:]
    assert all(raw.response().body == expected for _ in range(2000))
    assert raw.receive() == b""


def test_http_1_0_is_kept_alive_on_request_and_never_gets_chunks(raw, origin):
    origin.serve("/sized", b"hello")
    origin.serve("/unsized", b"world", {"Cache-Control": "no-store"}, chunked=True)

    raw.send(head("GET /sized HTTP/1.0", "Connection: keep-alive"))
    assert raw.response().headers["Connection"] == "keep-alive"

    raw.send(head("GET /unsized HTTP/1.0", "Connection: keep-alive"))
    response = raw.response()
    assert (response.body, response.headers["Connection"]) == (b"world", "close")
    assert "Transfer-Encoding" not in response.headers


def test_an_http_1_0_client_can_tell_that_a_body_was_cut(raw, origin):
    gate = Gate(at=3)
    origin.serve("/a", b"0123456789", chunked=True, gate=gate, cut_at=6)

    raw.send(head("GET /a HTTP/1.0"))
    response = raw.open().wait_for_head()
    gate.open()

    with pytest.raises(Cut):
        response.read()


def test_an_absolute_target_overrides_host(edge, origin):
    origin.serve("/a")
    raw = edge.raw()

    raw.send(head("GET http://other.test/a?b HTTP/1.1"))

    assert raw.response().status == 200
    assert [(seen.target, seen.headers["Host"]) for seen in origin.seen()] == [
        ("/a?b", "other.test")]


def test_a_client_that_expects_100_is_told_to_go_on(raw, origin):
    origin.route("/echo", echo)

    raw.send(head("PUT /echo HTTP/1.1", "Expect: 100-continue", "Content-Length: 2"))
    assert raw.read_head()[0] == "HTTP/1.1 100 Continue"
    raw.send(b"hi")

    assert raw.response().body == b"hi"


@pytest.mark.parametrize("framing", [[], ["-H", "Transfer-Encoding: chunked"]], ids=len)
def test_curl_uploads(edge, origin, framing):
    body = Seeded(3 * MIB)[:]
    origin.route("/echo", echo)

    result = subprocess.run(["curl", "-fsS", "--data-binary", "@-", *framing, edge.url("/echo")],
                            input=body, stdout=subprocess.PIPE, check=True)

    assert result.stdout == body


def test_a_refusal_reaches_a_client_that_is_still_sending(raw):
    raw.send(head("POST / HTTP/1.1", "Content-Length: 1", "Content-Length: 2"))
    with contextlib.suppress(Cut):
        raw.send(bytes(8 * MIB))

    assert raw.response().status == 400
    assert raw.receive() == b""


def test_a_client_that_leaves_while_waiting_frees_its_connection(raw, edge, origin):
    gate = Gate()
    origin.serve("/a", gate=gate)
    raw.send(head("POST /a HTTP/1.1"))
    gate.wait_reached()

    raw.close()

    edge.wait_for_metric(CLOSED, {"reason": "client"})


BAD_REQUESTS = [
    (head("POST / HTTP/1.1", "Content-Length: 5", "Transfer-Encoding: chunked"), 400),
    (head("POST / HTTP/1.1", "Content-Length: 0", "Content-Length: 0"), 400),
    (b"GET / HTTP/1.1\r\n\r\n", 400),
    (head("GET / HTTP/1.1", "Host: localhost"), 400),
    (head("GET / HTTP/1.1", "A: b\rC: d"), 400),
    (head("GET / HTTP/1.1", "A: b\nC: d"), 400),
    (b"\x16\x03\x01\x02\x00", 400),
    (head(f"GET /{'a' * 16 * KIB} HTTP/1.1"), 414),
    (head("GET / HTTP/1.1", "Expect: more"), 417),
    (head("GET / HTTP/1.1", "A: " + "a" * 64 * KIB), 431),
    (head("BREW / HTTP/1.1"), 501),
    (head("GET / HTTP/3.0"), 505),
]


def test_bad_requests_are_refused_and_nothing_after_them_is_read(edge, origin):
    for request, status in BAD_REQUESTS:
        with edge.raw() as raw:
            raw.send(request + head("GET /smuggled HTTP/1.1"))
            response = raw.response()
            assert (response.status, raw.receive()) == (status, b""), request[:100]
            assert response.cache_status["detail"]

    assert origin.seen() == []
    assert edge.metric(CLOSED, {"reason": "bad_request"}) == len(BAD_REQUESTS)


def test_a_bad_chunk_gets_400_and_the_origin_no_whole_request(edge, origin):
    whole = []
    origin.route("/up", whole.append)
    raw = edge.raw()

    raw.send(head("POST /up HTTP/1.1", "Transfer-Encoding: chunked") + b"2\r\nhi\n0\r\n\r\n")

    assert raw.response().status == 400
    assert raw.receive() == b""
    assert whole == []


def test_a_head_just_within_the_limits_is_served(raw, origin):
    origin.serve("/*")

    raw.send(head(f"GET /{'a' * (16 * KIB - 1)} HTTP/1.1", "A: " + "a" * 47 * KIB))

    assert raw.response().status == 200


def test_a_chunked_upload_that_offers_an_upgrade_arrives_whole(origin, edge):
    origin.route("/echo", lambda request: request.respond(body=request.body))
    offer = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": ""}
    assert edge.request("POST", "/echo", offer, iter([b"all ", b"of it"])).body == b"all of it"

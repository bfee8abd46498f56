"""Request bodies, early and interim responses, and tunnels."""
import socket

import pytest

from harness import MIB, Cut, Gate, Seeded, authority, wait_until
from harness.seeded import check_bytes
from harness.wire import format_chunk, pieces
from harness.fronting import fronting

UPGRADE = ("GET /socket HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
           "Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\nSec-WebSocket-Version: 13\r\n\r\n")


def checker(body):
    """A handler that verifies an upload and answers with its size."""
    def handle(request):
        offset = 0
        for piece in request.body_pieces():
            check_bytes(piece, body, offset)
            offset += len(piece)
        request.respond(body=str(offset))
    return handle


def test_uploads_arrive_whole_with_or_without_a_length(origin, client):
    body = Seeded(3 * MIB + 1)
    origin.route("/upload", checker(body), read_body=False)
    assert client.request("PUT", "/upload", body=body).text == str(len(body))
    assert client.request("POST", "/upload", body=pieces(body)).text == str(len(body))
    assert origin.seen()[0].headers["Content-Length"] == str(len(body))


@pytest.mark.release_only
@pytest.mark.parametrize("protocol", ["http1", "h2"])
def test_a_large_upload_takes_little_memory(origin, edge, client):
    body, peaks = Seeded(96 * MIB), []

    @origin.route("/upload", read_body=False)
    def _(request):
        for _ in request.body_pieces():
            peaks.append(edge.own_memory())
        request.respond(body=b"taken")

    before = edge.own_memory()
    assert client.request("PUT", "/upload", body=body).body == b"taken"
    assert max(peaks) - before < 8 * MIB


def test_an_early_refusal_reaches_the_client(origin, edge):
    origin.route("/upload", lambda request: (request.respond(413), Gate().hold()), read_body=False)
    origin.serve("/next", b"right")
    raw = edge.raw()
    raw.send("PUT /upload HTTP/1.1\r\nHost: a\r\nContent-Length: 1000000\r\n\r\nthe start")
    assert raw.response().status == 413
    assert edge.get("/next").body == b"right"


def test_both_bodies_flow_at_once(origin, edge):
    @origin.route("/echo", read_body=False)
    def _(request):
        request.start()
        for piece in request.body_pieces():
            request.write(piece)

    raw = edge.raw()
    raw.send(b"POST /echo HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n")
    response = raw.open()
    for word in (b"one", b"two", b"three"):
        raw.send(format_chunk(word))
        assert response.read(len(word)) == word
    raw.send(format_chunk(b""))
    assert response.read() == b""


def test_an_abandoned_upload_is_not_passed_off_as_whole(origin, client):
    outcome = []

    @origin.route("/upload", read_body=False)
    def _(request):
        with pytest.raises(Cut):
            list(request.body_pieces())
        outcome.append("cut")

    def upload():
        yield b"the start"
        origin.wait_for_requests()
        client.close()
        raise InterruptedError

    with pytest.raises(InterruptedError):
        client.request("POST", "/upload", body=upload())
    wait_until(lambda: outcome, "the origin to see the cut")


def test_interim_responses_are_passed_on_in_order(origin, client):
    @origin.route("/page")
    def _(request):
        request.raw(b"HTTP/1.1 100 Continue\r\n\r\n"
                    b"HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\n"
                    b"HTTP/1.1 103 Early Hints\r\nLink: </b.css>\r\n\r\n")
        request.respond(body=b"page")

    response = client.request("POST", "/page")
    assert [(status, fields["Link"]) for status, fields in response.interim] == [
        (103, "</a.css>"), (103, "</b.css>")]
    assert response.body == b"page"


def accept_websocket(request):
    request.raw(b"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\n"
                b"Upgrade: websocket\r\nSec-WebSocket-Accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo=\r\n\r\n"
                b"welcome")
    while data := request.wire.receive():
        request.raw(data)
    request.raw(b"goodbye")
    request.close()


@pytest.mark.parametrize("secure", [False, True], ids=["ws", "wss"])
def test_a_websocket_passes_through(make_origin, make_edge, secure):
    origin = make_origin(tls=secure)
    origin.route("/socket", accept_websocket)
    raw = make_edge(**fronting(origin, ca_file=authority().cert)).raw("tls" if secure else "http1")
    raw.send(UPGRADE)
    line, fields = raw.read_head()
    assert line.startswith("HTTP/1.1 101") and fields["Upgrade"] == "websocket"
    assert fields["Sec-WebSocket-Accept"] == "s3pPLMBiTxaQ9kYGzzhZRbK+xOo="
    assert origin.seen()[0].headers["Upgrade"] == "websocket"
    assert b"".join(raw.read_exactly(7)) == b"welcome"
    for seed in range(20):
        message = bytes(Seeded(50_000, seed))
        raw.send(message)
        assert b"".join(raw.read_exactly(len(message))) == message


def test_a_quiet_tunnel_stays_open_and_closes_one_way_at_a_time(origin, make_edge):
    origin.route("/socket", accept_websocket)
    origin.serve("/silent", gate=Gate())
    edge = make_edge(**fronting(origin, progress_timeout="500ms"))
    raw = edge.raw()
    raw.send(UPGRADE)
    raw.read_head()
    assert edge.get("/silent").status == 504
    raw.send(b" echo ")
    raw.socket.shutdown(socket.SHUT_WR)
    assert raw.read_to_end() == b"welcome echo goodbye"


def test_bytes_behind_a_refused_upgrade_never_reach_the_origin_as_they_are(origin, edge):
    origin.route("/socket", lambda request: request.respond(403))
    raw = edge.raw()
    raw.send(UPGRADE + "GET /smuggled HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n")
    assert raw.response().status == 403
    raw.read_to_end()
    assert all("Via" in request.headers for request in origin.seen())

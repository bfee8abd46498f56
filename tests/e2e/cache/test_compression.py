"""Text is stored gzipped once, and every client gets a coding that it takes."""
import gzip
import random

import pytest

from harness import KIB, MIB, Cut, Gate, Seeded

GZIP = {"Accept-Encoding": "gzip"}
TEXT = {"Content-Type": "text/css"}
COMPRESSED = "ringside_compressed_objects_total"


def text(size):
    return random.Random(size).randbytes(size // 2 + 1).hex().encode()[:size]


def store_compressed(origin, edge, client, body, **options):
    origin.serve("/a.css", body, TEXT, **options)
    first = client.get("/a.css")
    assert first.body == body and first.headers["Vary"] == "Accept-Encoding"
    edge.wait_for_metric(COMPRESSED)


@pytest.mark.tsan
@pytest.mark.parametrize("size, chunked", [(1025, False), (100 * KIB, True), (3 * MIB, False)])
def test_one_stored_copy_serves_both_kinds_of_client(origin, edge, client, size, chunked):
    body = text(size)
    store_compressed(origin, edge, client, body, chunked=chunked)

    packed = client.get("/a.css", GZIP)
    assert packed.hit and gzip.decompress(packed.body) == body
    assert packed.headers["Content-Encoding"] == "gzip"
    assert packed.headers["Content-Length"] == str(len(packed.body))
    assert (packed.headers["ETag"], packed.headers["Vary"]) == ('W/"v1"', "Accept-Encoding")

    plain = client.get("/a.css", {"Accept-Encoding": "gzip;q=0"})
    assert plain.hit and plain.body == body and "Content-Encoding" not in plain.headers
    assert plain.headers["Content-Length"] == str(size)
    assert (plain.headers["ETag"], plain.headers["Vary"]) == ('"v1"', "Accept-Encoding")
    assert origin.count() == 1 and edge.metric(COMPRESSED) == 1


def test_a_large_gzipped_body_leaves_by_sendfile(origin, edge):
    body = text(MIB)
    store_compressed(origin, edge, edge.client(), body)
    edge.restart()
    response = edge.get("/a.css", GZIP)
    assert gzip.decompress(response.body) == body
    edge.wait_for_metric("ringside_sent_bytes_total", {"path": "sendfile"},
                         equals=len(response.body))


def test_ranges_are_of_the_origins_bytes(origin, edge, client):
    body = text(2 * MIB)
    store_compressed(origin, edge, client, body)
    part = client.get("/a.css", {**GZIP, "Range": "bytes=1500000-1500099", "If-Range": '"v1"'})
    assert (part.status, part.body) == (206, body[1500000:1500100])
    assert "Content-Encoding" not in part.headers
    several = client.get("/a.css", {"Range": "bytes=900000-900019,5-24"})
    assert several.status == 206 and body[900000:900020] in several.body
    assert body[5:25] in several.body


def test_either_etag_validates_and_head_matches_get(origin, edge, client):
    store_compressed(origin, edge, client, text(50 * KIB))
    assert client.get("/a.css", {**GZIP, "If-None-Match": 'W/"v1"'}).status == 304
    assert client.get("/a.css", {"If-None-Match": '"v1"'}).status == 304
    for headers in (GZIP, None):
        length = client.head("/a.css", headers).headers["Content-Length"]
        assert length == str(len(client.get("/a.css", headers).body))


def test_a_compressed_object_is_revalidated_with_the_origins_etag(origin, edge):
    body = text(50 * KIB)
    store_compressed(origin, edge, edge.client(), body)
    response = edge.get("/a.css", {**GZIP, "Cache-Control": "no-cache"})
    assert origin.seen()[1].headers["If-None-Match"] == '"v1"'
    assert response.cache_status["fwd-status"] == 304 and gzip.decompress(response.body) == body


@pytest.mark.parametrize("body, headers", [
    (text(KIB), TEXT),
    (text(50 * KIB), {"Content-Type": "image/png"}),
    (text(50 * KIB), {**TEXT, "Cache-Control": "max-age=60, no-transform"}),
    (bytes(Seeded(50 * KIB)), TEXT),
], ids=["small", "other-type", "no-transform", "incompressible"])
def test_what_is_left_alone(origin, edge, body, headers):
    origin.serve("/a", body, headers)
    edge.get("/a", GZIP)
    edge.wait_for_metric("ringside_fills", equals=0)
    response = edge.get("/a", GZIP)
    assert response.hit and response.body == body and response.headers["ETag"] == '"v1"'


def test_text_too_large_to_compress_is_stored_as_it_came(origin, edge):
    body = b"0123456789abcdef" * (MIB + 100 * KIB)
    origin.serve("/log", body, TEXT, chunked=True)
    assert edge.get("/log").body == body
    response = edge.get("/log", GZIP)
    assert response.hit and response.body == body


def test_a_request_with_no_transform_gets_the_origins_bytes(origin, edge):
    body = text(50 * KIB)
    store_compressed(origin, edge, edge.client(), body)
    assert edge.get("/a.css", {**GZIP, "Cache-Control": "no-transform"}).body == body


def test_dripping_text_reaches_a_gzip_client_as_it_comes(origin, client):
    body, gate = text(50 * KIB), Gate(at=100)
    origin.serve("/a", body, TEXT, gate=gate)
    response = client.open("/a", GZIP)
    assert response.read(100) == body[:100]
    gate.open()
    response.check(body)


def negotiate(origin, bodies, extra=None):
    @origin.route("/a")
    def _(request):
        accepted = request.headers.get("Accept-Encoding", "").replace(" ", "").split(",")
        coding = next((name for name in bodies if name in accepted), None)
        request.respond(200, {"Cache-Control": "max-age=60", "Vary": "Accept-Encoding",
                              "ETag": f'"{coding}"', "Content-Encoding": coding, **(extra or {})},
                        bodies.get(coding, b"plain"))


def test_brotli_and_zstd_from_the_origin_are_variants(origin, client):
    negotiate(origin, {"zstd": b"Z", "br": b"B", "gzip": gzip.compress(b"plain")})
    for accepted, body in [("gzip, br, zstd", b"Z"), ("gzip, br", b"B"), ("zstd,br,gzip", b"Z"),
                           ("br;q=0.9, deflate", b"B"), ("identity", b"plain")] * 2:
        assert client.get("/a", {"Accept-Encoding": accepted}).body == body
    assert origin.count() == 3


def test_the_origins_gzip_is_inflated_for_other_clients(origin, client):
    body = text(300 * KIB)
    packed = gzip.compress(body[:1000]) + gzip.compress(body[1000:])
    negotiate(origin, {"gzip": packed})
    assert client.get("/a", GZIP).body == packed
    plain = client.get("/a")
    assert plain.hit and plain.body == body and "Content-Encoding" not in plain.headers
    assert plain.headers["ETag"] == 'W/"gzip"'
    assert client.get("/a", {"Cache-Control": "no-transform"}).body == b"plain"


def test_the_origins_gzip_with_no_transform_is_not_inflated(origin, client):
    negotiate(origin, {"gzip": gzip.compress(b"packed")},
              {"Cache-Control": "max-age=60, no-transform"})
    for _ in range(2):
        assert gzip.decompress(client.get("/a", GZIP).body) == b"packed"
        assert client.get("/a").body == b"plain"
    assert origin.count() == 2


def test_broken_gzip_cuts_the_response(origin, client):
    negotiate(origin, {"gzip": gzip.compress(text(100 * KIB))[:-2000]})
    client.get("/a", GZIP)
    with pytest.raises(Cut):
        client.get("/a")

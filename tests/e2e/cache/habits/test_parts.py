"""Origins whose partial responses are not quite what was asked for."""
import base64
import gzip
import hashlib
import itertools

from harness import MIB, Seeded
from harness.origin import Static

from .common import CACHEABLE, GZIP, LONG_AGO, decoded, part_of, refuse, settle, takes_gzip, text


def probe_then_download(edge, body):
    edge.get("/film", {"Range": "bytes=0-1"}).check(body, 0, 2)
    settle(edge)
    edge.client().open("/film").check(body)


def test_a_gzipped_206_does_not_break_the_file(origin, edge):
    body = text(300_000)

    @origin.route("/app.js")
    def slice_then_compress(request):  # as Express does with its compression middleware
        part, span = part_of(request, body)
        zipped = takes_gzip(request)
        request.respond(206 if span else 200, {
            **CACHEABLE, "Content-Type": "text/javascript", "ETag": 'W/"a"',
            "Last-Modified": LONG_AGO, "Vary": "Accept-Encoding", "Content-Range": span,
            "Content-Encoding": "gzip" if zipped else None,
        }, gzip.compress(part) if zipped else part, chunked=zipped)

    edge.get("/app.js", {**GZIP, "Range": "bytes=0-1"})
    settle(edge)
    assert decoded(edge.get("/app.js", GZIP)) == body


def test_a_part_sent_as_200_is_not_kept_as_the_whole(origin, edge):
    body = Seeded(10 * MIB)

    @origin.route("/film")
    def _(request):
        part, span = part_of(request, body)
        request.respond(200, {**CACHEABLE, "ETag": '"v"', "Content-Range": span}, part)

    probe_then_download(edge, body)


def test_a_short_206_does_not_cut_the_download(origin, edge):
    body = Seeded(24 * MIB)

    @origin.route("/film")
    def _(request):
        part, span = part_of(request, body, most=5_000_000)
        request.respond(206 if span else 200,
                        {**CACHEABLE, "ETag": '"v"', "Content-Range": span}, part)

    probe_then_download(edge, body)


def test_one_503_does_not_cut_the_download(origin, edge):
    film = Static(Seeded(24 * MIB), CACHEABLE)
    origin.route("/film",
                 lambda request: refuse(request, 503) if origin.count() == 2 else film(request))
    probe_then_download(edge, film.body)
    assert origin.count() > 2


def test_an_etag_for_each_backend_does_not_cut_the_download(origin, edge):
    body = Seeded(24 * MIB)
    backends = itertools.cycle([Static(body, CACHEABLE, etag=etag) for etag in ('"a"', '"b"')])
    origin.route("/film", lambda request: next(backends)(request))
    probe_then_download(edge, body)


def test_an_origin_that_refuses_overlong_ranges_is_cached(origin, edge):
    clip = Static(Seeded(MIB), CACHEABLE)

    @origin.route("/clip")
    def _(request):
        if int(request.headers.get("Range", "-").split("-")[1] or 0) >= MIB:
            request.respond(416, {**CACHEABLE, "Content-Range": f"bytes */{MIB}"})
        else:
            clip(request)

    for _ in range(5):
        edge.get("/clip", {"Range": "bytes=100-199"}).check(clip.body, 100, 200)
    assert origin.count() <= 3


def test_a_digest_matches_the_bytes_sent(origin, edge):
    body = bytes(Seeded(6 * MIB))

    def digest(data):
        return f"sha-256=:{base64.b64encode(hashlib.sha256(data).digest()).decode()}:"

    @origin.route("/*")
    def _(request):
        part, span = part_of(request, body)
        request.respond(206 if span else 200, {
            **CACHEABLE, "ETag": '"d"', "Content-Digest": digest(part), "Content-Range": span,
        }, part)

    some = {"Range": "bytes=0-9"}
    for target, headers in [("/a", None), ("/a", some), ("/b", some), ("/b", None)]:
        response = edge.get(target, headers)
        response.check(body, 0, 10 if headers else None)
        assert response.headers.get("Content-Digest") in (None, digest(response.body)), target


def test_a_range_works_after_a_browser_fetched_gzip(origin, edge):
    body = text(2 * MIB)
    plain = Static(body, CACHEABLE, etag='"a"')
    zipped = Static(gzip.compress(body, 1),
                    {**CACHEABLE, "Content-Encoding": "gzip", "Vary": "Accept-Encoding",
                     "Accept-Ranges": None}, etag='W/"a"', ranges=False)
    origin.route("/data.csv", lambda request: (zipped if takes_gzip(request) else plain)(request))
    edge.get("/data.csv", GZIP)
    response = edge.get("/data.csv", {"Range": "bytes=100-199"})
    assert response.status == 206
    response.check(body, 100, 200)

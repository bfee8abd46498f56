"""Popular text gets brotli and zstd, made from what is stored and with no new fetch."""
import functools
import gzip
import random
import subprocess

import pytest

from harness import KIB, MIB, PATIENCE_S, concurrently, tool, wait_until

BROWSER = {"Accept-Encoding": "gzip, deflate, br, zstd"}
ZSTD = {"Accept-Encoding": "gzip, zstd"}
TEXT = {"Content-Type": "text/css"}
MADE = "ringside_recoded_objects_total"
POPULAR = 8


@functools.cache
def text(size, seed=0):
    """It repeats itself further apart than gzip looks."""
    return (random.Random(seed).randbytes(20 * KIB).hex().encode() * (size // KIB))[:size]


def coding(response):
    return response.headers.get("Content-Encoding")


def popularise(edge, path, asked=BROWSER, wanted="br"):
    def recoded():
        response = edge.get(path, asked).wait_for_body()
        return coding(response) == wanted and response
    return wait_until(recoded, f"{path} in {wanted}")


def curl(edge, path, accepted):
    """The coding that curl was sent, and what it made of the body."""
    result = subprocess.run(
        [tool("curl"), "-sSf", "--noproxy", "*", "--compressed", "-H", "Host: localhost",
         "-H", f"Accept-Encoding: {accepted}", "-w", "%{stderr}%header{content-encoding}",
         edge.url(path)], check=True, capture_output=True, timeout=PATIENCE_S)
    return result.stderr.decode(), result.stdout


@pytest.mark.tsan
def test_popular_text_is_recoded_whoever_gzipped_it_and_survives_a_restart(edge, origin):
    bodies = {"/small": text(50 * KIB), "/chunked": text(300 * KIB),
              "/theirs": b"".join(text(50 * KIB, seed) for seed in range(4))}
    origin.serve("/small", bodies["/small"], TEXT)
    origin.serve("/chunked", bodies["/chunked"], TEXT)
    origin.serve("/theirs", gzip.compress(bodies["/theirs"]), {**TEXT, "Content-Encoding": "gzip"})
    for path in bodies:
        concurrently(lambda _: popularise(edge, path), 3)
        popularise(edge, path, ZSTD, "zstd")
    assert edge.metric(MADE, {"result": "br"}) == edge.metric(MADE, {"result": "zstd"}) == 3

    edge.restart()
    for path, body in bodies.items():
        for accepted, expected in [("gzip, br, zstd", "br"), ("zstd", "zstd"), ("gzip", "gzip"),
                                   ("gzip, br;q=0.5", "gzip"), ("*", "gzip"), ("identity", "")]:
            assert curl(edge, path, accepted) == (expected, body)
    assert origin.count() == len(bodies) and edge.metric(MADE) == 0
    assert edge.metric("ringside_recoded_responses_total") == 2 * len(bodies)


def test_the_fields_describe_the_bytes_that_are_sent(edge, origin):
    body = text(100 * KIB)
    origin.serve("/a", body, {**TEXT, "x-goog-hash": "crc32c=AAAAAA==", "Vary": "Origin"})
    recoded = popularise(edge, "/a")
    assert len(recoded.body) < len(edge.get("/a", {"Accept-Encoding": "gzip"}).body)
    for response in recoded, edge.request("HEAD", "/a", BROWSER):
        assert response.hit and coding(response) == "br"
        assert response.headers["Content-Length"] == str(len(recoded.body))
        assert response.headers["ETag"] == 'W/"v1"' and "x-goog-hash" not in response.headers
        assert "Accept-Encoding" in response.headers.all("Vary")
    assert edge.get("/a", {**BROWSER, "If-None-Match": 'W/"v1"'}).status == 304

    part = edge.get("/a", {**BROWSER, "Range": "bytes=5-24"})
    assert (part.status, part.body, coding(part)) == (206, body[5:25], None)
    resumed = edge.get("/a", {**BROWSER, "Range": "bytes=5-", "If-Range": 'W/"v1"'})
    assert (resumed.status, resumed.body) == (200, body)
    untouched = edge.get("/a", {**BROWSER, "Cache-Control": "no-transform"})
    assert (untouched.body, untouched.headers["ETag"]) == (body, '"v1"')
    assert origin.count() == 1


def test_a_recoding_lasts_exactly_as_long_as_its_version(edge, origin):
    served = origin.serve("/a", text(50 * KIB), TEXT)
    reload = {**BROWSER, "Cache-Control": "no-cache"}
    popularise(edge, "/a")
    confirmed = edge.get("/a", reload)
    assert confirmed.cache_status["fwd-status"] == 304 and coding(confirmed) == "br"

    for seed, renew in enumerate([lambda: edge.get("/a", reload).wait_for_body(),
                                  lambda: edge.cli("purge", "http://localhost/a")], 1):
        served.replace(text(50 * KIB, seed))
        renew()
        assert curl(edge, "/a", "br") == ("", served.body)
        popularise(edge, "/a")
        assert curl(edge, "/a", "br") == ("br", served.body)

    served.headers = {**TEXT, "Cache-Control": "max-age=3600, no-transform"}
    assert edge.get("/a", reload).body == edge.get("/a", BROWSER).body == served.body


def test_what_is_unpopular_or_must_not_change_is_left_alone(make_edge, origin):
    edge = make_edge(config={"zones": {"all": {
        "hosts": "*", "origin": origin.url, "routes": [{"paths": "/off", "compress": False}]}}})
    body, gzipped = text(50 * KIB), {**TEXT, "Content-Encoding": "gzip"}
    packed = gzip.compress(body)
    untouchable = {
        "/off": (packed, gzipped),
        "/digest": (packed, {**gzipped, "Repr-Digest": "sha-256=:YQ==:"}),
        "/fixed": (packed, {**gzipped, "Cache-Control": "max-age=3600, no-transform"}),
        "/archive": (packed, {**gzipped, "Content-Type": "application/x-tar"}),
    }
    for path, (sent, fields) in untouchable.items():
        origin.serve(path, sent, fields)
        assert {edge.get(path, BROWSER).body for _ in range(2 * POPULAR)} == {sent}
    origin.serve("/rare", body, TEXT)
    for _ in range(POPULAR - 1):
        edge.get("/rare", BROWSER).wait_for_body()

    # One is made at a time, so any of those would have been made before this one.
    origin.serve("/popular", body, TEXT)
    popularise(edge, "/popular")
    assert edge.metric(MADE) == 1

    origin.serve("/damaged", packed[:-8] + b"\0\0\0\0" + packed[-4:], gzipped)
    wait_until(lambda: edge.get("/damaged", BROWSER).body and edge.metric(MADE) == 2)
    assert {coding(edge.get("/damaged", BROWSER)) for _ in range(2 * POPULAR)} == {"gzip"}
    origin.serve("/later", body, TEXT)
    popularise(edge, "/later")
    assert edge.metric(MADE, {"result": "useless"}) == 1
    edge.wait_for_metric("ringside_fill_bytes", equals=0)


def test_a_stop_ends_a_recoding_that_is_under_way(edge, origin):
    body = gzip.compress(random.Random(0).randbytes(MIB // 2).hex().encode(), 1)
    origin.serve("/a", body, {**TEXT, "Content-Encoding": "gzip"})
    wait_until(lambda: edge.get("/a", BROWSER).body and (
        edge.metric("ringside_fill_bytes") > 32 * MIB or edge.metric(MADE)))
    edge.restart()
    assert curl(edge, "/a", "gzip, br")[1] == gzip.decompress(body) and origin.count() == 1

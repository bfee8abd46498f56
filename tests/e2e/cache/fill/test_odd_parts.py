"""Origins whose parts are unusual, false or missing."""
import gzip
import re

import pytest

from harness import KIB, MIB, Cut, Seeded
from harness.origin import Static

BODY = bytes(Seeded(9 * MIB + 123))
OLD = "Mon, 01 Jan 2024 00:00:00 GMT"
FIELDS = {"Cache-Control": "max-age=600", "ETag": '"v1"', "Last-Modified": OLD}
UNSOUND = "ringside_fill_unsound_parts_total"


def serve_parts(origin, answer, body=BODY, fields=FIELDS):
    """`answer(request, first, last)` takes each range as it was asked for."""
    @origin.route("/*")
    def _(request):
        asked = re.fullmatch(r"bytes=(\d+)-(\d*)", request.headers.get("Range", ""))
        if asked:
            answer(request, int(asked[1]), int(asked[2] or len(body) - 1))
        else:
            request.respond(200, fields, body)


def send(request, first, last, status=206, fields=(), body=None, chunked=False):
    part = BODY[first:last + 1]
    label = {"Content-Range": f"bytes {first}-{first + len(part) - 1}/{len(BODY)}"}
    request.respond(status, {**FIELDS, **label, **dict(fields)}, part if body is None else body,
                    chunked)


def expect_range(edge, target, first, last):
    response = edge.get(target, {"Range": f"bytes={first}-{last}"})
    assert response.status == 206
    response.check(BODY, first, last + 1)


def probe(edge, target="/a"):
    expect_range(edge, target, 0, 1)
    edge.wait_for_metric("ringside_fills", equals=0)


LIES = {
    "part-as-200": lambda r, a, b: send(r, a, b, 200),
    "part-as-chunked-200": lambda r, a, b: send(r, a, b, 200, chunked=True),
    "unlabelled-200": lambda r, a, b: send(r, a, b, 200, {"Content-Range": None}),
    "unlabelled-chunked-200": lambda r, a, b: send(
        r, a, b, 200, {"Content-Range": None}, chunked=True),
    "unlabelled-206": lambda r, a, b: send(r, a, b, 206, {"Content-Range": None}),
    "another-start": lambda r, a, b: send(r, a + 1, b),
    "whole-as-206": lambda r, a, b: send(r, a, b, body=BODY),
    "whole-as-chunked-206": lambda r, a, b: send(r, a, b, body=BODY, chunked=True),
    "less-than-it-says": lambda r, a, b: send(r, a, b, body=BODY[a:a + 999], chunked=True),
    "gzipped-after-cutting": lambda r, a, b: send(
        r, a, b, fields={"Content-Encoding": "gzip"}, body=gzip.compress(BODY[a:b + 1], 0),
        chunked=True),
    "a-few-bytes-at-a-time": lambda r, a, b: send(r, a, a + 9),
    "no-ranges-here": lambda r, a, b: r.respond(501),
}


@pytest.mark.parametrize("lie", LIES)
def test_a_false_first_part_reaches_no_client(origin, edge, lie):
    serve_parts(origin, LIES[lie])
    for target, first in [("/start", 0), ("/middle", 5 * MIB)]:
        expect_range(edge, target, first, first + 99)
        edge.get(target).check(BODY)


@pytest.mark.parametrize("lie", LIES)
def test_a_false_later_part_does_not_cut_the_download(origin, edge, lie):
    serve_parts(origin, lambda r, a, b: (LIES[lie] if a else send)(r, a, b))
    probe(edge)
    edge.get("/a").check(BODY)
    edge.wait_for_metric("ringside_fills", equals=0)
    asked = origin.count()
    edge.get("/a").check(BODY)
    assert origin.count() == asked


def test_after_a_false_part_the_object_is_fetched_whole(origin, edge):
    serve_parts(origin, LIES["part-as-200"], fields={**FIELDS, "Cache-Control": "no-cache"})
    for _ in range(3):
        expect_range(edge, "/a", 5 * MIB, 5 * MIB + 9)
    assert ["Range" in request.headers for request in origin.seen()] == [True] + [False] * 3
    assert edge.metric(UNSOUND) == 1


def test_a_false_part_of_a_private_file_reaches_no_client(origin, edge):
    private = {**FIELDS, "Cache-Control": "private"}
    serve_parts(origin, lambda r, a, b: send(r, a, b, 200, private), fields=private)
    for _ in range(2):
        expect_range(edge, "/a", 100, 199)


def test_a_file_without_a_length_may_be_just_as_long_as_the_range(origin, edge):
    body = BODY[:4 * MIB]
    origin.route("/a", lambda r: r.respond(200, FIELDS, body, chunked=True))
    probe(edge)
    assert origin.seen()[0].headers["Range"] == f"bytes=0-{len(body) - 1}"
    edge.get("/a").check(body)


@pytest.mark.parametrize("credential", ["Cookie", "Authorization"])
def test_a_private_part_does_not_complete_a_shared_file(origin, edge, credential):
    def answer(request, first, last):
        if credential not in request.headers:
            return send(request, first, last, fields={"ETag": None})
        send(request, first, last, fields={"ETag": None, "Cache-Control": "private"},
             body=b"A" * len(BODY[first:last + 1]))

    serve_parts(origin, answer)
    probe(edge)
    edge.get("/a", {credential: "ann"}).check(BODY)
    edge.get("/a").check(BODY)


HABITS = {
    "under-a-chunk": lambda r, a, b: send(r, a, min(b, a + 699_999)),
    "to-the-end": lambda r, a, b: send(r, a, len(BODY)),
    "chunked": lambda r, a, b: send(r, a, b, chunked=True),
    "short-and-chunked": lambda r, a, b: send(r, a, min(b, a + 2_999_999), chunked=True),
    "unclamped": lambda r, a, b: send(
        r, a, b, fields={"Content-Range": f"bytes {a}-{b}/{len(BODY)}"}),
    "no-date-after-if-range": lambda r, a, b: send(
        r, a, b, fields={"ETag": None, "Last-Modified": None if "If-Range" in r.headers else OLD}),
    "no-tag-after-if-range": lambda r, a, b: send(
        r, a, b, fields={"ETag": None} if "If-Range" in r.headers else {}),
    "refuses-past-the-end": lambda r, a, b: send(r, a, b) if b < len(BODY) else r.respond(416),
}


@pytest.mark.parametrize("habit", HABITS)
def test_unusual_parts_are_kept(origin, edge, habit):
    serve_parts(origin, HABITS[habit])
    for first in (8 * MIB + 5, 0):
        expect_range(edge, "/a", first, first + 99)
        edge.wait_for_metric("ringside_fills", equals=0)
    edge.get("/a").check(BODY)
    assert all("Range" in request.headers for request in origin.seen())
    assert origin.bytes_sent() < 2 * len(BODY) and edge.metric(UNSOUND) == 0


@pytest.mark.parametrize("failure", [
    lambda r: r.respond(500), lambda r: r.respond(429), lambda r: r.close(reset=True),
    Static(BODY, cut_at=6 * MIB),
], ids=["500", "429", "reset", "cut"])
def test_a_download_outlasts_three_failures(origin, edge, failure):
    sound = origin.serve("/a", BODY)
    probe(edge)
    origin.route("/a", lambda r: (failure if origin.count() <= 4 else sound)(r))
    edge.get("/a").check(BODY)
    assert edge.metric("ringside_fill_retries_total") >= 1


@pytest.mark.parametrize("failure", [lambda r: r.respond(500), Static(BODY, cut_at=0)],
                         ids=["500", "cut"])
def test_a_retry_goes_to_the_other_origin(origin, make_origin, make_edge, failure):
    backup = make_origin()
    zone = {"hosts": ["*"], "origin": {"urls": [origin.url, backup.url]}}
    edge = make_edge(config={"zones": {"all": zone}})
    origin.serve("/a", BODY)
    backup.serve("/a", BODY)
    probe(edge)
    origin.route("/a", failure)
    edge.get("/a").check(BODY)
    assert (origin.count(), backup.count()) == (2, 1)


@pytest.mark.parametrize("status", [302, 403, 404])
def test_an_entry_that_cannot_be_completed_cuts_one_client_only(origin, edge, status):
    origin.serve("/a", BODY)
    probe(edge)
    origin.route("/a", lambda request: request.respond(status))
    with pytest.raises(Cut):
        edge.get("/a")
    assert edge.get("/a").status == status


@pytest.mark.parametrize("name", ["Content-MD5", "x-amz-checksum-crc32c", "x-goog-hash"])
def test_a_checksum_goes_only_with_the_bytes_that_it_describes(origin, edge, name):
    serve_parts(origin, lambda r, a, b: send(r, a, b, fields={name: "part", "Repr-Digest": "all"}),
                fields={**FIELDS, name: "whole", "Repr-Digest": "all"})
    probe(edge, "/part-first")
    assert name not in edge.get("/part-first").headers
    assert edge.get("/whole-first").headers[name] == "whole"
    part = edge.get("/whole-first", {"Range": "bytes=0-9"})
    assert name not in part.headers and part.headers["Repr-Digest"] == "all"


def test_a_checksum_is_left_out_of_what_the_cache_compresses(origin, edge):
    origin.serve("/a", b"text " * KIB, {"Content-Type": "text/css", "x-amz-checksum-sha1": "sum"})
    assert edge.get("/a").headers["x-amz-checksum-sha1"] == "sum"
    edge.wait_for_metric("ringside_compressed_objects_total")
    assert "x-amz-checksum-sha1" not in edge.get("/a", {"Accept-Encoding": "gzip"}).headers


@pytest.mark.parametrize("size", [5 * KIB, 900 * KIB])
def test_ranges_and_head_of_a_file_that_came_gzipped(origin, edge, size):
    plain = BODY[:size]
    origin.serve("/*", gzip.compress(plain), {"Content-Encoding": "gzip"}, ranges=False)
    edge.get("/warm", {"Accept-Encoding": "gzip"})
    assert edge.request("HEAD", "/warm").headers["Content-Length"] == str(size)
    for target in ("/warm", "/cold"):
        part = edge.get(target, {"Range": "bytes=-100"})
        assert (part.status, part.body) == (206, plain[-100:])
        assert origin.count(target) == 1

"""Messages that are untidy, but not ambiguous."""
import gzip
import re

import pytest

from .common import CACHEABLE, text


def test_a_redirect_does_not_name_the_origin(origin, zone):
    origin.route("/docs", lambda request: request.respond(
        301, {**CACHEABLE, "Location": f"http://{request.headers['Host']}/docs/"}))
    edge = zone({"host": "origin"})  # the default for an origin that is given by name
    location = edge.get("/docs", host="cdn.test").headers["Location"]
    assert re.fullmatch(r"(http://cdn\.test(:\d+)?)?/docs/", location)


@pytest.mark.parametrize("target", ["/search?q=é", "/é.jpg"], ids=["query", "path"])
def test_a_target_in_raw_utf8_is_served(origin, edge, target):
    origin.serve("/*", b"found")
    raw = edge.raw()
    raw.send(f"GET {target} HTTP/1.1\r\nHost: cdn.test\r\n\r\n".encode())
    response = raw.response()
    assert (response.status, response.body) == (200, b"found")


@pytest.mark.parametrize("message", [
    b"HTTP/1.1 200 OK\nContent-Length: 2\n\nhi",
    b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\nContent-Length: 2\r\n\r\nhi",
], ids=["bare-lf", "length-twice"])
def test_an_untidy_head_is_read(origin, edge, message):
    @origin.route("/a")
    def _(request):
        request.raw(message)
        request.close()

    assert edge.get("/a").body == b"hi"


def test_an_empty_body_labelled_gzip_is_served(origin, edge):
    origin.route("/old", lambda request: request.respond(
        301, {**CACHEABLE, "Content-Encoding": "gzip", "Location": "/new"}))
    response = edge.get("/old", {"Accept-Encoding": "identity"})
    assert (response.status, response.body) == (301, b"")


def test_an_archive_labelled_gzip_keeps_its_checksum(origin, zone):
    archive = gzip.compress(text(200_000))
    origin.serve("/release.tar.gz", archive,
                 {"Content-Type": "application/x-tar", "Content-Encoding": "gzip"}, etag=None)
    zone(compress=False).get("/release.tar.gz", {"Accept-Encoding": "identity"}).check(archive)

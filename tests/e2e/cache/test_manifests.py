"""Which changes to a manifest have the stored segments beside it validated."""
import gzip

import pytest

DATED = {"Last-Modified": "Wed, 01 Jan 2020 00:00:00 GMT"}
BROWSER = {"Accept-Encoding": "gzip, deflate, br, zstd"}
PACKERS = {
    "gzip": gzip.compress,
    "two-members": lambda text: gzip.compress(text[:9]) + gzip.compress(text[9:]),
    "no-checksum": lambda text: gzip.compress(text)[:-8],
}


def playlist(sequence):
    return b"#EXTM3U\n#EXT-X-MEDIA-SEQUENCE:%d\n#EXTINF:2,\n1.ts\n" % sequence


@pytest.fixture
def segment_survives(origin, edge):
    """Has a manifest fetched, and tells whether a segment is still a hit after that."""
    def publish(body, fields, name="index.m3u8"):
        origin.route(f"/live/{name}", lambda r: r.respond(200, fields, body))
        assert edge.get(f"/live/{name}", {**BROWSER, "Cache-Control": "no-cache"}).status == 200
        return edge.get("/live/1.ts").hit

    origin.route("/live/1.ts", lambda r: r.respond(200, DATED, b"segment"))
    edge.get("/live/1.ts")
    return publish


@pytest.mark.parametrize("packer", PACKERS)
def test_a_gzipped_manifest_is_read(origin, segment_survives, packer):
    found = [segment_survives(PACKERS[packer](playlist(sequence)), {"Content-Encoding": "gzip"})
             for sequence in (5, 6, 7, 0)]
    assert found[1:] == [True, True, False]
    assert origin.seen("/live/index.m3u8")[0].headers["Accept-Encoding"] == "gzip"


def test_each_change_to_an_unreadable_manifest_is_a_restart(segment_survives):
    found = [segment_survives(body, {"Content-Encoding": "br"}) for body in (b"1", b"1", b"2")]
    assert found[1:] == [True, False]


@pytest.mark.parametrize("coding", [None, "gzip", "br"])
def test_a_page_under_the_name_of_a_manifest_is_no_restart(segment_survives, coding):
    page = gzip.compress(b"<html>") if coding == "gzip" else b"<html>"
    fields = {"Content-Type": "text/html", "Content-Encoding": coding}
    assert all(segment_survives(page, fields, f"{name}.m3u8") for name in "ab")

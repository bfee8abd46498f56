"""The ring overwrites an object that cannot be fetched in parts, while a client is reading it."""
import gzip
import itertools

import pytest

from harness import KIB, MIB, Cut, Gate, Seeded, wait_until
from harness.file_frames import by_sendfile

STORE_BYTES = 8 * MIB
WRITTEN = "ringside_disk_written_bytes_total"
NOISE = bytes(Seeded(2 * MIB))
TEXT = NOISE.hex().encode()


@pytest.fixture
def edge(make_edge, origin):
    return make_edge(origin, store=str(STORE_BYTES))


def store(edge):
    def is_stored():  # A busy disk may drop some of it.
        hit = edge.get("/a", protocol="tls").hit
        edge.wait_for_metric("ringside_fills", equals=0)
        return hit
    wait_until(is_stored, "/a to be stored")


def begin_and_overwrite(origin, edge, headers):
    """Returns a hit on /a, which HTTP/2's window holds back after its first MiB."""
    origin.serve("/filler/*", Seeded(MIB))
    store(edge)
    response = edge.client("h2").open("/a", headers)
    assert response.hit
    client, numbers = edge.client(), itertools.count()
    goal = edge.metric(WRITTEN) + 6 * STORE_BYTES
    while edge.metric(WRITTEN) < goal:
        target = f"/filler/{next(numbers)}"
        client.get(target)
        client.get(target)  # Only what gets hits displaces what has had some.
    return response


@pytest.mark.parametrize("body, kind, headers", [
    (NOISE, "video/mp4", {}),
    (TEXT, "text/plain", {}),
    (TEXT, "text/plain", {"Accept-Encoding": "gzip"}),
], ids=["no-validator", "inflated", "gzip"])
class TestOverwritten:
    def test_the_download_goes_on(self, origin, edge, body, kind, headers):
        origin.serve("/a", body, {"Content-Type": kind}, etag=None)
        response = begin_and_overwrite(origin, edge, headers)
        assert (gzip.decompress(response.body) if headers else response.body) == body
        # In so small a ring, what was fetched again can be overwritten again.
        assert edge.metric("ringside_cache_resumed_total", {"result": "proven"}) >= 1

    def test_it_is_cut_if_what_was_sent_has_changed(self, origin, edge, body, kind, headers):
        file = origin.serve("/a", body, {"Content-Type": kind}, etag=None)
        response = begin_and_overwrite(origin, edge, headers)
        file.replace(body[1:2] + body[:1] + body[2:])
        with pytest.raises(Cut):
            response.read()


def test_a_reader_that_a_fill_left_behind_goes_on_though_the_body_outgrows_the_store(origin, edge):
    body, gate = Seeded(4 * STORE_BYTES), Gate(at=1000)
    origin.serve("/a", body, etag=None, gate=gate)
    slow, fast = edge.client("h2").open("/a"), edge.client("tls").open("/a")
    gate.open()
    fast.check(body)
    slow.check(body)
    assert origin.count() == 2


def test_a_response_goes_on_whose_start_was_overwritten_before_any_was_sent(origin, edge):
    """The range has the gzip measured to its end first, and then turns out not to apply."""
    body = bytes(Seeded(15 * MIB))
    origin.serve("/a", gzip.compress(body, 0), {"Content-Encoding": "gzip"}, etag=None,
                 ranges=False)
    edge.get("/a", {"Range": "bytes=0-1", "If-Range": '"other"'}).check(body)


def test_a_range_goes_on_from_a_revalidated_object_that_an_earlier_process_stored(origin, edge):
    origin.serve("/a", NOISE, etag='W/"weak"')
    store(edge)
    revalidated = edge.get("/a", {"Cache-Control": "no-cache"}, protocol="tls")
    assert revalidated.cache_status["fwd-status"] == 304
    edge.restart()
    begin_and_overwrite(origin, edge, {"Range": "bytes=1000-"}).check(NOISE, 1000)
    assert edge.metric("ringside_cache_resumed_total", {"result": "proven"}) >= 1


@pytest.mark.parametrize("body, kind", [(NOISE, "video/mp4"), (TEXT, "text/plain")],
                         ids=["no-validator", "gzip"])
def test_every_hit_on_such_an_object_may_leave_by_sendfile(origin, make_edge, body, kind):
    edge = make_edge(origin, store="64M")
    origin.serve("/a", body, {"Content-Type": kind}, etag=None)
    edge.get("/a")
    edge.wait_for_metric("ringside_fills", equals=0)
    edge.restart()
    sent = sum(len(edge.get("/a", {"Accept-Encoding": "gzip"}).body) for _ in range(2))
    # A short last chunk shares its pages with other records, and is copied.
    wait_until(lambda: by_sendfile(edge) > sent - 2 * 32 * KIB, "both to have left by sendfile")
    assert origin.count() == 1

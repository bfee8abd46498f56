"""A download whose file changes its ETag goes on only if what was sent is still its start."""
import itertools

import pytest

from harness import MIB, Gate, Seeded
from harness.origin import Static

BODY = bytes(Seeded(12 * MIB))
RESUMED = "ringside_cache_resumed_total"


def changed_at(offset):
    return BODY[:offset] + bytes([BODY[offset] ^ 1]) + BODY[offset + 1:]


def store_start(origin, edge, headers=None, protocol="http1"):
    """Leaves the first 4 MiB in the cache."""
    file = origin.serve("/a", BODY, headers)
    edge.get("/a", {"Range": "bytes=0-1"}, protocol=protocol)
    edge.wait_for_metric("ringside_fills", equals=0)
    return file


@pytest.mark.tsan
def test_downloads_go_on_though_every_answer_has_a_new_etag(origin, edge, client, protocol):
    store_start(origin, edge, protocol=protocol)
    tags = itertools.count()
    origin.route("/a", lambda request: Static(BODY, etag=f'"{next(tags)}"')(request))
    for response in [client.open("/a") for _ in range(3)]:
        response.check(BODY)
    assert edge.metric(RESUMED, {"result": "proven"}) >= 1


@pytest.mark.parametrize("offset", [0, 4 * MIB - 1])
def test_one_other_bit_in_what_was_sent_cuts_the_download(origin, edge, offset):
    store_start(origin, edge).replace(changed_at(offset))
    assert not edge.client().open("/a").check(BODY, may_be_cut=True)
    assert edge.metric(RESUMED, {"result": "cut"}) == 1
    edge.get("/a").check(changed_at(offset))


def test_a_change_after_what_was_sent_gives_exactly_the_new_version(origin, edge):
    store_start(origin, edge).replace(changed_at(4 * MIB))
    edge.get("/a").check(changed_at(4 * MIB))


@pytest.mark.parametrize("body, digest", [(BODY + b"more", "a"), (changed_at(5 * MIB), "b")],
                         ids=["length", "digest"])
def test_a_version_of_which_the_head_would_be_untrue_is_not_used(origin, edge, body, digest):
    file = store_start(origin, edge, {"Repr-Digest": "a"})
    file.replace(body)
    file.headers = {"Repr-Digest": digest}
    assert not edge.client().open("/a").check(BODY, may_be_cut=True)


@pytest.mark.parametrize("body, goes_on", [(BODY, True), (changed_at(5), False)],
                         ids=["same", "changed-before-the-range"])
def test_a_resumed_download_is_compared_from_its_first_byte(origin, edge, body, goes_on):
    store_start(origin, edge).replace(body)
    response = edge.client().open("/a", {"Range": f"bytes={3 * MIB}-", "If-Range": '"v1"'})
    assert response.check(BODY, 3 * MIB, may_be_cut=True) == goes_on


@pytest.mark.parametrize("body", [BODY, BODY + b"x", BODY[:-1]], ids=["same", "longer", "shorter"])
def test_a_version_without_a_length_must_end_where_the_client_was_told(origin, edge, body):
    file = store_start(origin, edge)
    file.replace(body)
    file.chunked = True
    assert edge.client().open("/a").check(BODY, may_be_cut=True) == (body == BODY)


def test_several_ranges_go_on(origin, edge):
    store_start(origin, edge).replace(BODY)
    response = edge.get("/a", {"Range": f"bytes=100-199,{9 * MIB}-{9 * MIB + 99}"})
    assert BODY[100:200] in response.body and BODY[9 * MIB:9 * MIB + 100] in response.body


@pytest.mark.parametrize("options", [{}, {"etag": None}, {"etag": None, "chunked": True}],
                         ids=["etag", "no-validator", "no-length"])
@pytest.mark.parametrize("body, goes_on", [(BODY, True), (changed_at(MIB + 7), False)],
                         ids=["same", "changed"])
def test_a_cut_fetch_goes_on_from_a_new_one(origin, edge, options, body, goes_on):
    gate = Gate(at=MIB + 500)
    file = origin.serve("/a", BODY, gate=gate, cut_at=MIB + 1000, **options)
    response = edge.client().open("/a")
    gate.wait_reached()
    file.replace(body)
    file.cut_at = None
    gate.open()
    assert response.check(BODY, may_be_cut=True) == goes_on


@pytest.mark.parametrize("new", [BODY[:2 * MIB], changed_at(5 * MIB)], ids=["shorter", "as-long"])
def test_a_cut_fetch_does_not_go_on_with_the_older_version_that_is_stored(origin, edge, new):
    file = origin.serve("/a", BODY)
    edge.get("/a")
    edge.wait_for_metric("ringside_fills", equals=0)
    file.replace(new)
    file.chunked, file.gate, file.cut_at = True, Gate(at=MIB), MIB + 1000
    response = edge.client().open("/a", {"Cache-Control": "no-cache"})
    file.gate.wait_reached()
    file.cut_at = None
    file.gate.open()
    response.check(new)


ALICE = {"Authorization": "Bearer alice"}


@pytest.mark.parametrize("asker, start, chunked", [
    (ALICE, 0, False), (ALICE, 0, True), ({**ALICE, "Range": f"bytes={3 * MIB}-"}, 3 * MIB, False),
    ({"Cache-Control": "no-store"}, 0, False),
], ids=["authorization", "no-length", "range", "no-store"])
def test_a_download_goes_on_with_a_version_that_is_for_it_alone(origin, edge, asker, start,
                                                                chunked):
    file = store_start(origin, edge)
    edge.restart()  # which writes out all that is queued
    records = edge.metric("ringside_disk_records")
    file.replace(changed_at(5 * MIB))
    file.chunked = chunked
    edge.client().open("/a", asker).check(changed_at(5 * MIB), start)
    assert edge.metric(RESUMED, {"result": "proven"}) == 1
    edge.wait_for_metric("ringside_fills", equals=0)
    edge.restart()
    assert edge.metric("ringside_disk_records") <= records
    file.replace(BODY)
    edge.get("/a").check(BODY)


@pytest.mark.parametrize("asker, before, after, body", [
    (ALICE, "max-age=3600", "max-age=3600", changed_at(5)),
    (ALICE, "max-age=3600", "private, max-age=3600", BODY),
    (ALICE, "public, max-age=3600", "max-age=3600", BODY),
    ({**ALICE, "Via": "1.1 proxy"}, "max-age=3600", "max-age=3600", BODY),
], ids=["changed", "private", "no-longer-public", "through-a-cache"])
def test_one_users_version_does_not_go_out_under_a_shared_head(origin, edge, asker, before, after,
                                                               body):
    file = store_start(origin, edge, {"Cache-Control": before})
    file.replace(body)
    file.headers = {"Cache-Control": after}
    assert not edge.client().open("/a", asker).check(BODY, may_be_cut=True)


def test_a_zone_that_validates_by_date_fetches_each_byte_once(origin, make_edge):
    zone = {"hosts": ["*"], "origin": origin.url, "validate_by": "date"}
    edge = make_edge(config={"zones": {"all": zone}})
    file = store_start(origin, edge, {"Last-Modified": "Mon, 01 Jan 2024 00:00:00 GMT"})
    file.replace(BODY)
    response = edge.get("/a")
    response.check(BODY)
    assert origin.bytes_sent() == len(BODY) and "ETag" not in response.headers
    assert edge.get("/a", {"Cache-Control": "no-cache"}).cache_status["fwd-status"] == 304


def test_a_suffix_is_served_though_every_answer_has_a_new_etag(origin, edge):
    tags = itertools.count()
    origin.route("/a", lambda request: Static(BODY, etag=f'"{next(tags)}"')(request))
    edge.get("/a", {"Range": "bytes=-10"}).check(BODY, len(BODY) - 10)

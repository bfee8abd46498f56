"""Fetches that are not needed: for other forms of Vary, for HEAD, and for a growing segment."""
import pytest

from harness import KIB, MIB, Gate, Seeded, wait_until

HOST = {"Host": "cdn.test"}
SEGMENT = bytes(Seeded(700 * KIB))


def vary_by_request(origin):
    origin.route("/a", lambda request: request.respond(
        200, {"Cache-Control": "max-age=600", "Vary": request.headers.get("X-Vary")},
        str(origin.count())))


def test_variants_with_different_vary_or_none_coexist(origin, edge):
    vary_by_request(origin)
    asks = [{"X-Vary": "A", "A": "1"}, {"X-Vary": "A, B", "A": "2", "B": "1"},
            {"X-Vary": "C", "C": "1"}, {}]
    for _ in range(2):
        assert [edge.get("/a", ask).text for ask in asks] == ["1", "2", "3", "4"]
        edge.restart()


def test_a_new_answer_replaces_the_variant_that_its_request_had(origin, edge):
    vary_by_request(origin)
    for vary in ("A", "A, B", "A", None, "B"):
        ask = {"X-Vary": vary, "A": "1", "B": "1"}
        latest = edge.get("/a", {**ask, "Cache-Control": "no-cache"}).text
        assert edge.get("/a", ask).text == latest
    assert origin.count() == 5


@pytest.mark.parametrize("headers", [None, {"Vary": "Accept-Language"}], ids=["plain", "vary"])
def test_a_stored_head_answers_heads_and_never_a_get(origin, edge, headers):
    body = Seeded(MIB)
    origin.serve("/a", body, headers)
    for _ in range(2):
        assert edge.request("HEAD", "/a").headers["Content-Length"] == str(MIB)
        edge.restart()
    for _ in range(2):
        edge.get("/a").check(body)
    assert edge.request("HEAD", "/a").hit
    assert [request.method for request in origin.seen()] == ["HEAD", "GET"]


@pytest.mark.parametrize("forget", [lambda edge: edge.request("PUT", "/a", HOST, b"new"),
                                    lambda edge: edge.cli("purge", "http://cdn.test/a")],
                         ids=["put", "purge"])
def test_a_stored_head_is_invalidated_like_any_response(origin, edge, forget):
    file = origin.serve("/a")
    edge.request("HEAD", "/a", HOST)
    file.replace(b"new")
    forget(edge)
    assert edge.request("HEAD", "/a", HOST).headers["Content-Length"] == "3"


def test_a_head_does_not_keep_a_slower_get_from_being_stored(origin, edge):
    gate = Gate()
    file = origin.serve("/a", gate=gate)
    slow = edge.client().start("/a")
    gate.wait_reached()
    file.gate = None
    edge.request("HEAD", "/a")
    gate.open()
    assert slow.body == b"hello" and edge.get("/a").hit


def test_heads_of_a_file_that_has_changed_come_to_be_answered_here(origin, edge):
    file = origin.serve("/a", headers={"Age": "9999"})
    edge.get("/a")
    file.headers = None
    file.replace(b"new")
    wait_until(lambda: edge.request("HEAD", "/a").hit)


def grow(origin, client, directives="max-age=600"):
    """A segment of which 400 KiB exist, and its first viewer."""
    gate = Gate(at=400 * KIB)
    origin.serve("/9.m4s", SEGMENT, {"Content-Type": "video/mp4", "Cache-Control": directives},
                 chunked=True, ranges=False, etag=None, gate=gate)
    first = client.open("/9.m4s")
    first.read(400 * KIB)
    return first, gate


def test_viewers_join_a_segment_that_grows_for_longer_than_its_lifetime(origin, edge):
    first, gate = grow(origin, edge.client(), "max-age=2")
    wait_until(lambda: int(edge.get("/9.m4s", {"Range": "bytes=0-0"}).headers["Age"]) > 2)
    late = edge.client().open("/9.m4s")
    gate.open()
    first.check(SEGMENT)
    late.check(SEGMENT)
    assert origin.count() == 1


def test_ranges_of_a_growing_segment_come_as_soon_as_they_exist(origin, edge, client):
    first, gate = grow(origin, client)
    there = client.get("/9.m4s", {"Range": "bytes=1000-1999"})
    assert (there.status, there.headers["Content-Range"]) == (206, "bytes 1000-1999/*")
    assert there.body == SEGMENT[1000:2000]
    rest = client.open("/9.m4s", {"Range": f"bytes={300 * KIB}-"})
    assert rest.status == 206 and rest.read(100 * KIB) == SEGMENT[300 * KIB:400 * KIB]
    later = client.start("/9.m4s", {"Range": f"bytes={500 * KIB}-{500 * KIB + 9}"})
    beyond = client.start("/9.m4s", {"Range": f"bytes={MIB}-{MIB + 9}"})
    edge.wait_for_metric("ringside_fill_joins_total", equals=4)
    gate.open()
    rest.check(SEGMENT, 300 * KIB)
    later.check(SEGMENT, 500 * KIB, 500 * KIB + 10)
    first.check(SEGMENT)
    assert beyond.status == 416 and origin.count() == 1

"""Ranges, and large objects as sparse chunks."""
import email
import email.policy

import pytest

from harness import GIB, KIB, MIB, Gate, Seeded


def get_range(client, target, body, first, last, headers=None):
    response = client.open(target, {"Range": f"bytes={first}-{last}", **(headers or {})})
    assert response.status == 206
    assert response.headers["Content-Range"] == f"bytes {first}-{last}/{len(body)}"
    response.check(body, first, last + 1)
    return response


def settle(edge):
    edge.wait_for_metric("ringside_fills", equals=0)


def parts_of(response):
    message = email.message_from_bytes(
        f"Content-Type: {response.headers['Content-Type']}\r\n\r\n".encode() + response.body,
        policy=email.policy.HTTP)
    assert message.get_content_type() == "multipart/byteranges" and not message.defects
    return [(part["Content-Range"], part.get_payload(decode=True)) for part in message.iter_parts()]


@pytest.mark.parametrize("ranges", [True, False], ids=["origin-ranges", "origin-ignores-range"])
def test_two_bytes_across_each_chunk_boundary(origin, client, ranges):
    body = Seeded(7 * MIB + 123)
    origin.serve("/video", body, ranges=ranges)
    boundaries = range(128 * KIB, len(body), 128 * KIB)
    for boundary in [*reversed(boundaries), *boundaries]:
        get_range(client, "/video", body, boundary - 1, boundary)


@pytest.mark.parametrize("size", [1000, 9 * MIB])
@pytest.mark.parametrize("options", [{}, {"ranges": False}, {"etag": None}],
                         ids=["ranges", "no-ranges", "no-validator"])
def test_suffix_open_and_unsatisfiable_ranges(origin, client, size, options):
    body = Seeded(size)
    origin.serve("/*", body, **options)
    for _cold_then_warm in range(2):
        suffix = client.open("/suffix", {"Range": "bytes=-100"})
        assert suffix.headers["Content-Range"] == f"bytes {size - 100}-{size - 1}/{size}"
        suffix.check(body, size - 100)
        client.open("/open", {"Range": f"bytes={size - 500}-"}).check(body, size - 500)
        client.open("/over", {"Range": f"bytes={size - 5}-{size * 2}"}).check(body, size - 5)
        for start in (size, size + 50 * MIB):
            past = client.get(f"/past{start}", {"Range": f"bytes={start}-"})
            assert (past.status, past.headers["Content-Range"]) == (416, f"bytes */{size}")


def test_a_range_of_a_body_of_unknown_length(origin, client):
    body = Seeded(600 * KIB)
    origin.serve("/a", body, ranges=False, chunked=True)
    get_range(client, "/a", body, 300_000, 300_099)
    assert get_range(client, "/a", body, 5, 9).hit


@pytest.mark.parametrize("size", [5000, 20 * MIB])
def test_several_ranges_at_once(origin, client, size):
    body = Seeded(size)
    origin.serve("/a", body, {"Content-Type": "video/mp4"})
    spans = [(0, 9), (size // 2, size // 2 + 99), (size - 7, size - 1)]
    header = "bytes=" + ", ".join(f"{first}-{last}" for first, last in spans)
    for _cold_then_warm in range(2):
        response = client.get("/a", {"Range": header})
        assert response.status == 206
        assert parts_of(response) == [(f"bytes {first}-{last}/{size}", body[first:last + 1])
                                      for first, last in spans]


def test_if_range(origin, client):
    body = Seeded(5 * MIB)
    origin.serve("/a", body)
    stale = client.open("/a", {"Range": f"bytes={3 * MIB}-", "If-Range": '"older"'})
    assert stale.status == 200
    stale.check(body)
    get_range(client, "/a", body, 10, 19, {"If-Range": '"v1"'})
    assert client.open("/a", {"Range": "bytes=0-1", "If-Range": 'W/"v1"'}).status == 200


def test_a_seek_into_a_cold_five_gib_object_fetches_little(origin, edge, client):
    body = Seeded(5 * GIB)
    origin.serve("/film", body)
    start = 4 * GIB + 501 * MIB + 12345
    get_range(client, "/film", body, start, start + MIB - 1)
    settle(edge)
    assert origin.bytes_sent() <= 8 * MIB
    assert get_range(client, "/film", body, start, start + MIB - 1).hit
    assert client.head("/film").headers["Content-Length"] == str(5 * GIB)
    assert origin.count() == 1


def test_a_range_reads_ahead(origin, edge):
    body = Seeded(GIB)
    origin.serve("/film", body)
    client = edge.client()
    for start in (0, 500 * MIB):
        get_range(client, "/film", body, start, start + 2 * MIB - 1)
        settle(edge)
        assert get_range(client, "/film", body, start + 2 * MIB, start + 3 * MIB).hit


def test_only_the_missing_chunks_are_fetched(origin, edge, client):
    body = Seeded(24 * MIB)
    origin.serve("/video", body)
    get_range(client, "/video", body, 10 * MIB, 11 * MIB)
    settle(edge)
    whole = client.open("/video")
    assert whole.cache_status["fwd"] == "partial"
    whole.check(body)
    assert origin.bytes_sent() == len(body)
    assert [request.headers.get("If-Range") for request in origin.seen()] == [None, '"v1"', '"v1"']


def test_chunks_survive_a_restart(origin, edge):
    body = Seeded(24 * MIB)
    origin.serve("/video", body)
    get_range(edge.client(), "/video", body, 10 * MIB, 11 * MIB)
    edge.restart()
    assert get_range(edge.client(), "/video", body, 10 * MIB, 11 * MIB).hit


@pytest.mark.tsan
def test_clients_share_the_fetch_of_a_missing_chunk(origin, edge, client):
    body, gate = Seeded(64 * MIB), Gate(at=40 * MIB + 10)
    origin.serve("/video", body, gate=gate)
    get_range(client, "/video", body, 0, 9)
    span = {"Range": f"bytes={40 * MIB}-{40 * MIB + 99}"}
    responses = [client.open("/video", span) for _ in range(5)]
    gate.open()
    for response in responses:
        response.check(body, 40 * MIB, 40 * MIB + 100)
    assert origin.count() == 2


def test_versions_never_mix(origin, edge, client):
    old, new = Seeded(24 * MIB, seed=1), Seeded(24 * MIB, seed=2)
    video = origin.serve("/video", old)
    get_range(client, "/video", old, 0, 99999)
    settle(edge)
    video.replace(new)
    assert not client.open("/video").check(old, may_be_cut=True)
    client.open("/video").check(new)
    assert edge.metric("ringside_fill_version_changes_total") == 1


def test_a_change_noticed_before_the_head_costs_the_client_nothing(origin, edge, client):
    old, new = Seeded(24 * MIB, seed=1), Seeded(25 * MIB, seed=2)
    video = origin.serve("/video", old)
    get_range(client, "/video", old, 0, 99999)
    video.replace(new)
    assert get_range(client, "/video", new, 20 * MIB, 21 * MIB).headers["ETag"] == '"v2"'
    get_range(client, "/video", new, 0, 99999)


def test_an_origin_that_ignores_if_range_is_not_believed(origin, edge):
    versions = iter([(Seeded(24 * MIB, seed=1), '"a"')] + [(Seeded(24 * MIB, seed=2), '"b"')] * 2)

    @origin.route("/video")
    def _(request):
        body, etag = next(versions)
        first, last = map(int, request.headers["Range"].removeprefix("bytes=").split("-"))
        request.respond(206, {"Cache-Control": "max-age=60", "ETag": etag,
                              "Content-Range": f"bytes {first}-{last}/{len(body)}"},
                        body[first:last + 1])

    client = edge.client()
    get_range(client, "/video", Seeded(24 * MIB, seed=1), 0, 9)
    get_range(client, "/video", Seeded(24 * MIB, seed=2), 10 * MIB, 10 * MIB + 9)


def test_revalidation_keeps_the_chunks(origin, edge):
    body = Seeded(5 * MIB)
    origin.serve("/video", body, {"Cache-Control": "no-cache"})
    client = edge.client()
    client.get("/video").check(body)
    assert get_range(client, "/video", body, MIB, 4 * MIB).cache_status["fwd-status"] == 304
    assert origin.bytes_sent() == len(body)


def test_a_range_of_an_uncacheable_object_is_the_origins_own(origin, client):
    body = Seeded(9 * MIB)
    origin.serve("/private", body, {"Cache-Control": "private"})
    for _ in range(2):
        get_range(client, "/private", body, 5 * MIB + 1, 5 * MIB + 10)
    asked = [request.headers["Range"] for request in origin.seen()]
    assert asked[1:] == [f"bytes={5 * MIB + 1}-{5 * MIB + 10}"] * 2


@pytest.mark.parametrize("size", [0, 1, 64 * KIB, 64 * KIB + 1, 256 * KIB, MIB, MIB + 1, 5 * MIB])
@pytest.mark.parametrize("chunked", [False, True])
def test_bodies_of_awkward_sizes_are_stored_whole(origin, edge, size, chunked):
    body = Seeded(size)
    origin.serve("/a", body, chunked=chunked)
    edge.get("/a").check(body)
    edge.restart()
    response = edge.get("/a")
    response.check(body)
    assert response.hit and response.headers["Content-Length"] == str(size)

"""One fetch per key, whoever asks and however they behave."""
import resource
import socket

import pytest

from harness import KIB, MIB, Cut, Gate, Seeded, concurrently, wait_until

JOINS = "ringside_fill_joins_total"


@pytest.mark.tsan
@pytest.mark.parametrize("size", [2 * KIB, 300 * KIB])
def test_a_thousand_clients_of_a_cold_url_make_one_request(origin, make_edge, size):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    edge = make_edge(origin, workers=4)
    body, gate = bytes(Seeded(size)), Gate()
    origin.serve("/cold", body, gate=gate)
    client = edge.client()
    responses = [client.start("/cold") for _ in range(1000)]
    edge.wait_for_metric(JOINS, equals=999)
    gate.open()
    for response in responses:
        response.check(body)
    assert origin.count() == 1
    assert sum("collapsed" in response.cache_status for response in responses) == 999


@pytest.mark.tsan
def test_clients_that_race_the_end_of_a_fill_do_not_fetch_again(origin, make_edge):
    edge = make_edge(origin, workers=4)
    body = bytes(Seeded(100 * KIB))
    origin.serve("/*", body)

    def sweep(_):
        client = edge.client()
        for number in range(40):
            client.get(f"/{number}").check(body)
    concurrently(sweep, 8)
    assert origin.count() == 40


@pytest.mark.parametrize("chunked", [False, True])
def test_a_second_client_gets_the_first_bytes_of_a_dripping_body(origin, client, chunked):
    body, gate = Seeded(200 * KIB), Gate(at=1000)
    origin.serve("/drip", body, gate=gate, chunked=chunked)
    first = client.open("/drip")
    assert first.read(1000) == body[:1000]
    second = client.open("/drip")
    assert second.read(1000) == body[:1000]
    gate.open()
    first.check(body)
    second.check(body)
    assert client.get("/drip").hit
    assert origin.count() == 1


def test_a_fill_is_timed_by_its_progress_and_not_its_age(origin, make_edge, protocol):
    zone = {"hosts": ["*"], "origin": {"urls": [origin.url], "progress_timeout": "2s"}}
    edge = make_edge(config={"zones": {"all": zone}})
    drops = 26

    @origin.route("/slow")
    def _(request):
        request.start(200, {"Cache-Control": "max-age=600"}, length=drops)
        for _ in range(drops):
            request.write(b"x")
            request.finished.wait(0.1)  # the drip itself: 2.6 s in all

    client = edge.client(protocol)
    first = client.open("/slow")
    first.read(drops - 3)
    assert client.get("/slow").body == b"x" * drops
    assert first.read() == b"xxx"
    assert origin.count() == 1


@pytest.mark.tsan
@pytest.mark.parametrize("etag", ['"v1"', None])
def test_a_stalled_first_client_holds_nobody_up(origin, edge, protocol, etag):
    body = Seeded(24 * MIB)
    origin.serve("/video", body, etag=etag)
    stalled = edge.client(protocol, receive_buffer=4 * KIB).open("/video")
    edge.client(protocol).open("/video").check(body)
    stalled.check(body)
    assert origin.count() == 1


def test_the_first_client_leaves_before_the_head(origin, edge, client):
    gate = Gate()
    origin.serve("/a", b"for the second", gate=gate)
    first = client.start("/a")
    gate.wait_reached()
    second = client.start("/a")
    edge.wait_for_metric(JOINS)
    first.close()
    gate.open()
    assert second.body == b"for the second"
    assert origin.count() == 1


def test_a_short_fill_finishes_after_every_client_has_left(origin, edge, client):
    body, gate = Seeded(3 * MIB), Gate(at=1000)
    origin.serve("/a", body, gate=gate, etag=None)
    response = client.open("/a")
    response.read(1000)
    response.close()
    gate.open()
    edge.wait_for_metric("ringside_fills", equals=0)
    again = client.get("/a")
    again.check(body)
    assert again.hit and origin.count() == 1


@pytest.mark.parametrize("chunked", [False, True])
def test_a_long_fill_is_cancelled_after_every_client_has_left(origin, edge, client, chunked):
    body = Seeded(1024 * MIB)
    origin.serve("/a", body, chunked=chunked)
    response = client.open("/a")
    response.read(1000)
    response.close()
    edge.wait_for_metric("ringside_fills", equals=0)
    edge.wait_for_metric("ringside_fill_bytes", equals=0)
    assert origin.bytes_sent() < 100 * MIB
    assert client.open("/a").read(MIB) == body[:MIB]


def test_a_paused_fill_that_the_origin_drops_is_resumed_by_range(origin, edge):
    body = Seeded(64 * MIB)
    origin.serve("/video", body)
    response = edge.client(receive_buffer=4 * KIB).open("/video")
    edge.wait_for_metric("ringside_fill_pauses_total")
    for wire in [request.wire for request in origin.seen()]:
        wire.socket.shutdown(socket.SHUT_RDWR)
    response.check(body)
    assert "Range" in origin.seen()[1].headers


@pytest.mark.tsan
@pytest.mark.parametrize("headers", [
    {"Cache-Control": "private, max-age=60"},
    {"Cache-Control": "max-age=0"},
    {"Cache-Control": "max-age=0", "ETag": '"same"'},
    {"Cache-Control": "max-age=60", "Set-Cookie": "session=secret"},
], ids=["private", "zero-ttl", "zero-ttl-with-etag", "cookie"])
def test_waiters_never_share_a_personal_response(origin, edge, client, headers):
    first, together, later = Gate(), Gate(), Gate()
    gates = iter([first] + [together] * 11 + [later] * 2)

    @origin.route("/me")
    def _(request):
        next(gates).hold()
        request.respond(200, headers, request.headers["X-User"])

    responses = [client.start("/me", {"X-User": str(user)}) for user in range(12)]
    edge.wait_for_metric(JOINS, equals=11)
    first.open()
    together.wait_reached(11)
    together.open()
    assert [response.text for response in responses] == [str(user) for user in range(12)]

    # The key is remembered, so the next clients do not queue behind one another.
    responses = [client.start("/me", {"X-User": user}) for user in "ab"]
    later.wait_reached(2)
    later.open()
    assert [response.text for response in responses] == ["a", "b"]
    assert edge.metric(JOINS) == 11


def test_a_key_that_becomes_cacheable_is_stored_at_once(origin, edge):
    page = origin.serve("/a", headers={"Cache-Control": "no-store"})
    assert edge.get("/a").cache_status["detail"] == "no-store"
    page.headers = None
    assert "stored" in edge.get("/a").cache_status
    assert edge.get("/a").hit


def test_waiters_with_other_variants_fetch_their_own_once_each(origin, edge, client):
    first, rest = Gate(), Gate()
    gates = iter([first, rest, rest])

    @origin.route("/page")
    def _(request):
        next(gates).hold()
        request.respond(200, {"Cache-Control": "max-age=60", "Vary": "X-Theme"},
                        request.headers["X-Theme"])

    themes = ["red", "green", "blue"] * 3
    responses = [client.start("/page", {"X-Theme": theme}) for theme in themes]
    edge.wait_for_metric(JOINS, equals=8)
    first.open()
    rest.wait_reached(2)
    rest.open()
    assert [response.text for response in responses] == themes
    assert origin.count() == 3


def test_waiters_share_the_news_that_the_origin_failed(origin, edge, client):
    gate = Gate()

    @origin.route("/a")
    def _(request):
        gate.hold()
        request.raw(b"not HTTP\r\n\r\n")
        request.close()

    responses = [client.start("/a") for _ in range(6)]
    edge.wait_for_metric(JOINS, equals=5)
    gate.open()
    assert {response.status for response in responses} == {502}
    assert origin.count() <= 2


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("size", [10 * KIB, 3 * MIB])
def test_a_body_that_the_origin_cuts_is_never_served_as_whole(origin, edge, client, chunked, size):
    body, gate = Seeded(size), Gate(at=100)
    page = origin.serve("/a", body, chunked=chunked, cut_at=size // 2, gate=gate, etag=None)
    responses = [client.open("/a"), client.open("/a")]
    gate.open()
    for response in responses:
        with pytest.raises(Cut):
            response.check(body)
    page.cut_at = None
    client.get("/a").check(body)


@pytest.mark.release_only
@pytest.mark.parametrize("options", [{}, {"etag": None, "chunked": True}], ids=["plain", "chunked"])
def test_a_miss_larger_than_the_store_streams_in_bounded_memory(origin, make_edge, options):
    edge = make_edge(origin, store="32M")
    body = Seeded(400 * MIB)
    origin.serve("/huge", body, **options)
    before = edge.own_memory()
    response = edge.client().open("/huge")
    assert response.read(MIB) == body[:MIB]
    response.check(body)
    assert edge.own_memory() - before < 96 * MIB
    assert origin.count() == 1


def test_misses_pass_unstored_while_fill_memory_is_used_up(origin, make_edge):
    edge = make_edge(origin, {"fill_memory": "4M"}, store="2G")
    body, gate = Seeded(MIB), Gate(at=1000)
    origin.serve("/*", body, gate=gate)
    client = edge.client()
    responses = [client.open(f"/{number}") for number in range(5)
                 if wait_until(lambda: edge.metric("ringside_fill_bytes") >= number * MIB)]
    assert ["stored" in response.cache_status for response in responses] == [True] * 4 + [False]
    assert edge.metric("ringside_fill_unstored_total", {"reason": "memory"}) == 1
    gate.open()
    for response in responses:
        response.check(body)

"""What befalls one request costs the others nothing."""
import pytest

from harness import MIB, Gate, Seeded

JOINS = "ringside_fill_joins_total"
STALE = {"Cache-Control": "max-age=60", "Age": "100"}
REFUSALS = [(status, headers) for status in (400, 401, 403, 429, 302)
            for headers in (None, {"Cache-Control": "max-age=600"})]


def refuse_some(origin, file, status, headers=None):
    origin.route("/a", lambda request: request.respond(status, headers, "refused")
                 if "X-Bad" in request.headers else file(request))


def test_a_refused_reload_leaves_the_copy(origin, edge):
    file = origin.serve("/a")
    edge.get("/a")
    for status, headers in REFUSALS:
        refuse_some(origin, file, status, headers)
        assert edge.get("/a", {"X-Bad": "1", "Cache-Control": "no-cache"}).status == status
        assert edge.get("/a").body == b"hello"
    assert origin.count() == 1 + len(REFUSALS)


@pytest.mark.parametrize("status, headers", [
    (401, None), (302, None), (403, {"Cache-Control": "max-age=600"}),
    (200, {"Cache-Control": "private"})])
def test_a_stale_copy_outlives_one_users_answer(origin, edge, status, headers):
    refuse_some(origin, origin.serve("/a", headers=STALE), status, headers)
    edge.get("/a")
    assert edge.get("/a", {"X-Bad": "1", "Cookie": "login=1"}).text == "refused"
    assert edge.get("/a").cache_status["fwd-status"] == 304


@pytest.mark.parametrize("status, headers", [
    (403, None), (302, None), (200, {"Cache-Control": "no-store"})])
def test_a_refused_seek_gets_the_refusal_and_leaves_the_chunks(origin, edge, status, headers):
    body = Seeded(12 * MIB)
    refuse_some(origin, origin.serve("/a", body), status, headers)
    start, end = {"Range": "bytes=0-99"}, {"Range": f"bytes={11 * MIB}-"}
    edge.get("/a", start)
    edge.wait_for_metric("ringside_fills", equals=0)
    assert edge.get("/a", {**end, "X-Bad": "1"}).status == (416 if status == 200 else status)
    edge.get("/a", end).check(body, 11 * MIB)
    assert edge.get("/a", start).hit


def test_a_refusal_of_a_shared_refill_is_not_shared(origin, edge):
    body, gate = Seeded(12 * MIB), Gate()
    file = origin.serve("/a", body)
    edge.get("/a", {"Range": "bytes=0-99"})
    edge.wait_for_metric("ringside_fills", equals=0)
    origin.route("/a", lambda request: (gate.hold(), request.respond(403))
                 if "X-Bad" in request.headers else file(request))
    bad = edge.client().start("/a", {"Range": f"bytes={4 * MIB}-", "X-Bad": "1"})
    gate.wait_reached()
    good = edge.client().open("/a")
    good.read(4 * MIB)
    gate.open()
    good.check(body)
    assert bad.status == 403


@pytest.mark.parametrize("field", ["Authorization", "Cookie"])
def test_one_users_long_poll_does_not_hold_up_another(origin, edge, field):
    gate = Gate()

    @origin.route("/poll")
    def _(request):
        if request.headers.get(field) == "idle":
            gate.hold()
        request.respond(200, {"Cache-Control": "no-store"}, "news")

    edge.client().start("/poll", {field: "idle"})
    gate.wait_reached()
    assert edge.get("/poll", {field: "busy"}).text == "news"


def test_a_failure_is_not_shared_with_another_user(origin, edge):
    gate = Gate()
    file = origin.serve("/a", headers={**STALE, "Cache-Control": "max-age=60, must-revalidate"})
    edge.get("/a")
    origin.route("/a", lambda request: (gate.hold(), request.close())
                 if request.headers["Cookie"] == "first" else file(request))
    first = edge.client().start("/a", {"Cookie": "first"})
    gate.wait_reached()
    second = edge.client().start("/a", {"Cookie": "second"})
    edge.wait_for_metric(JOINS)
    gate.open()
    assert (first.status, second.status) == (502, 200)


@pytest.mark.parametrize("fields", [{"ETag": '"v1"'}, {"ETag": '"v1-gzip"'}])
def test_a_head_that_disagrees_drops_nothing(origin, edge, fields):
    file = origin.serve("/a")
    edge.get("/a")
    origin.route("/a", lambda request: request.respond(200, fields)
                 if request.method == "HEAD" else file(request))
    edge.request("HEAD", "/a", {"Cache-Control": "no-cache"})
    assert edge.get("/a").body == b"hello" and origin.bytes_sent() == len(b"hello")

"""What goes wrong for one request costs the others nothing."""
from harness import MIB, Gate, Seeded, concurrently
from harness.origin import Static

from .common import CACHEABLE, refuse, settle, wait_until_stale


def test_one_refusal_does_not_stop_a_video_being_cached(origin, edge):
    film = Static(Seeded(MIB), CACHEABLE)
    origin.route("/film", lambda request:
                 refuse(request, 403) if "Referer" in request.headers else film(request))
    assert edge.get("/film", {"Referer": "http://elsewhere.test/"}).status == 403
    for _ in range(5):
        edge.get("/film", {"Range": "bytes=0-"}).check(film.body)
    assert origin.count() <= 3


def test_one_expired_token_does_not_evict_the_film(origin, zone):
    film = Static(Seeded(24 * MIB), CACHEABLE)
    origin.route("/film", lambda request:
                 refuse(request, 403) if request.query == "token=old" else film(request))
    edge = zone(cache_key={"query": "none"})
    edge.get("/film?token=good", {"Range": "bytes=0-99"})
    settle(edge)
    assert edge.get("/film?token=old", {"Range": f"bytes={22 * MIB}-"}).status == 403
    edge.get("/film?token=good", {"Range": "bytes=0-99"}).check(film.body, 0, 100)
    assert origin.count("/film?token=good") == 1


def test_a_throttled_revalidation_keeps_the_copy(origin, edge):
    origin.serve("/p", b"page", {"Cache-Control": "max-age=1, stale-if-error=600"})
    edge.get("/p")
    wait_until_stale(edge, "/p")
    origin.route("/p", lambda request: refuse(request, 429 if origin.count() == 2 else 503))
    edge.get("/p")
    assert origin.count() == 2
    assert edge.get("/p").body == b"page"


def test_a_long_poll_does_not_hold_up_or_fail_another_user(origin, edge):
    idle = Gate()

    @origin.route("/sync")
    def _(request):
        if request.headers["Authorization"] == "Bearer idle":
            idle.hold()
        request.respond(200, {"Cache-Control": "no-store"}, b"news")

    waiting = edge.client().start("/sync", {"Authorization": "Bearer idle"})
    idle.wait_reached()
    assert edge.get("/sync", {"Authorization": "Bearer busy"}).body == b"news"
    idle.open()
    assert waiting.body == b"news"


def test_idle_long_polls_do_not_shut_the_site(origin, zone):
    origin.serve("/room/*", gate=Gate())
    origin.serve("/index.html")
    edge = zone({"progress_timeout": "1s"})
    assert concurrently(lambda room: edge.get(f"/room/{room}").status, 5) == [504] * 5
    assert edge.get("/index.html").status == 200


def test_grace_covers_a_balancers_503(origin, edge):
    origin.serve("/p", b"page", {"Cache-Control": "max-age=1"}, etag=None)
    edge.get("/p")
    wait_until_stale(edge, "/p")
    origin.route("/p", lambda request: refuse(request, 503))
    assert edge.get("/p").body == b"page"
    assert origin.count() > 1

"""Live video from an origin that says nothing of it, with no configuration."""
import time

from harness import Gate, Seeded

from .common import CACHEABLE, LONG_AGO, http_date, refuse, wait_until_stale

# A lifetime of one second is over by then, however it was rounded.
PAST_A_SECOND_S = 2


def test_a_rewrite_within_a_second_is_noticed(origin, edge):
    dates = []

    @origin.route("/a.m3u8")
    def by_date_alone(request):
        now = http_date(time.time())
        dates.append(now)
        headers = {"Cache-Control": "max-age=1", "Date": now, "Last-Modified": dates[0]}
        if request.headers.get("If-Modified-Since") == dates[0]:
            request.respond(304, headers)
        else:
            request.respond(200, headers, b"live" if len(dates) == 1 else b"ended")

    time.sleep(1.05 - time.time() % 1)  # A Date from the second before would be stale on arrival.
    assert edge.get("/a.m3u8").body == b"live"
    wait_until_stale(edge, "/a.m3u8")
    assert edge.get("/a.m3u8").body == b"ended"


def test_a_restarted_live_playlist_is_seen(origin, edge):
    def playlist(body, modified):
        origin.serve("/live.m3u8", body, {
            "Cache-Control": None, "Content-Type": "application/vnd.apple.mpegurl",
            "Last-Modified": modified}, etag=None)

    playlist(b"ended", LONG_AGO)
    assert edge.get("/live.m3u8").body == b"ended"
    playlist(b"live", http_date(time.time()))
    time.sleep(PAST_A_SECOND_S)
    assert edge.get("/live.m3u8").body == b"live"


def test_a_segment_asked_for_early_is_served_once_it_exists(origin, edge):
    origin.route("/9.m4s", lambda request: refuse(request, 404))
    assert edge.get("/9.m4s").status == 404
    origin.serve("/9.m4s", b"segment")
    time.sleep(PAST_A_SECOND_S)
    assert edge.get("/9.m4s").body == b"segment"


def test_a_part_of_a_growing_segment_comes_before_its_end(origin, edge):
    body, growth = Seeded(100_000), Gate(at=20_000)
    origin.serve("/9.m4s", body, {**CACHEABLE, "Content-Type": "video/mp4"}, etag=None,
                 ranges=False, chunked=True, gate=growth)
    viewer = edge.client().open("/9.m4s")
    growth.wait_reached()
    part = edge.client().open("/9.m4s", {"Range": "bytes=0-9999"})
    assert part.status == 206
    part.check(body, 0, 10_000)
    growth.open()
    viewer.check(body)

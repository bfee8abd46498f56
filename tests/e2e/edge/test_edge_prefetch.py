"""A zone fetches the segments that its viewers will ask for next."""
import datetime
import time

import jwt
import pytest

from harness import KIB, MIB, Gate, Seeded, ringside, wait_until

SECRET = "0123456789abcdef0123456789abcdef"
RESULTS = "ringside_prefetches_total"
READ = "ringside_prefetch_manifests_total"
PLAYLIST = {"Content-Type": "application/vnd.apple.mpegurl"}


def playlist(names, end="#EXT-X-ENDLIST"):
    return "\n".join(["#EXTM3U", *(f"#EXTINF:2,\n{name}" for name in names), end])


class Site:
    def __init__(self, make_edge, origin, **keys):
        self.origin = origin
        self.edge = make_edge(config={"zones": {"all": {
            "hosts": "*", "origin": origin.url, "prefetch": 2, **keys}}})

    def offer(self, folder, names="abcdefg"):
        self.origin.serve(f"{folder}/*")
        self.origin.serve(f"{folder}/i.m3u8", playlist(f"{name}.ts" for name in names), PLAYLIST)

    def open(self, target, headers=None):
        """Gets a manifest, and waits until the edge has read it too."""
        before = self.edge.metric(READ)
        assert self.edge.get(target, headers).wait_for_body().status == 200
        self.edge.wait_for_metric(READ, at_least=before + 1)

    def play(self, target, headers=None, **results):
        """Gets a segment, and waits for so many more prefetches with each result."""
        labels = {name: {"result": name.replace("_", "-")} for name in results}
        before = {name: self.edge.metric(RESULTS, labels[name]) for name in results}
        response = self.edge.get(target, headers).wait_for_body()
        for name, count in results.items():
            self.edge.wait_for_metric(RESULTS, labels[name], equals=before[name] + count)
        self.edge.wait_for_metric("ringside_fills", equals=0)
        return response

    def prefetched(self, folder):
        return sorted(request.target.removeprefix(f"{folder}/") for request in self.origin.seen()
                      if request.path.startswith(f"{folder}/") and "Sec-Purpose" in request.headers
                      and not request.path.endswith((".m3u8", ".mpd")))


@pytest.mark.tsan
def test_it_stays_ahead_of_a_viewer_until_the_stream_ends(make_edge, origin):
    site, large = Site(make_edge, origin), Seeded(7 * MIB)
    site.offer("/film", "qzmxa")
    origin.serve("/film/m.ts", large)
    site.open("/film/i.m3u8", {"Accept-Encoding": "gzip, br, zstd"})
    assert not site.play("/film/q.ts", {"Range": "bytes=0-"}, fetched=2).hit
    assert site.prefetched("/film") == ["m.ts", "z.ts"]
    assert site.play("/film/z.ts", fetched=1).hit
    assert site.play("/film/m.ts", fetched=1).hit and site.edge.get("/film/m.ts").check(large)
    assert site.play("/film/x.ts").hit and site.play("/film/a.ts").hit
    assert origin.count() == 6 and site.edge.metric(RESULTS) == 4
    assert not {"If-None-Match", "Range"} & set(dict(origin.seen("/film/z.ts")[0].headers.items()))

    # A viewer of what is cached, and a range of one file, start nothing.
    site.offer("/warm")
    assert site.edge.cli("warm", "http://localhost/warm/i.m3u8").returncode == 0
    site.open("/warm/i.m3u8")
    assert site.play("/warm/a.ts").hit
    site.offer("/ranges")
    site.open("/ranges/i.m3u8")
    site.play("/ranges/a.ts", {"Range": "bytes=1-2"})
    site.play("/ranges/d.ts", fetched=2)
    assert site.prefetched("/ranges") == ["e.ts", "f.ts"] and site.edge.metric(RESULTS) == 6

    # A stop waits for no prefetch, no manifest, and no viewer who was ahead of the manifest.
    origin.serve("/ranges/g.ts", gate=(gate := Gate()))
    site.edge.get("/ranges/e.ts").wait_for_body()
    site.offer("/slow")

    @origin.route("/slow/i.m3u8")
    def _(request):
        if "Sec-Purpose" in request.headers:
            gate.hold()
        request.respond(200, {"Cache-Control": "no-store"}, playlist(["a.ts", "b.ts"]))
    site.edge.get("/slow/i.m3u8").wait_for_body()
    gate.wait_reached(2)
    site.edge.get("/slow/a.ts").wait_for_body()
    site.edge.stop()


def test_a_live_streams_future_is_neither_asked_for_nor_remembered_as_missing(make_edge, origin):
    site = Site(make_edge, origin, prefetch=5)
    origin.serve("/live/*", status=404)
    origin.serve("/live/1.ts")
    listed = origin.serve("/live/i.m3u8", playlist(["1.ts", "2.ts"], ""), PLAYLIST)
    site.open("/live/i.m3u8")
    site.play("/live/1.ts", failed=1)
    origin.serve("/live/2.ts", b"late")
    listed.replace(playlist(["2.ts", "3.ts"], ""))
    origin.serve("/live/3.ts")
    site.open("/live/i.m3u8", {"Cache-Control": "no-cache"})
    assert site.play("/live/2.ts", fetched=1).body == b"late"
    assert site.prefetched("/live") == ["2.ts", "3.ts"]

    began = datetime.datetime.now(datetime.timezone.utc) - datetime.timedelta(minutes=35)
    origin.serve("/dash/*")
    origin.serve("/dash/i.mpd", f"""<MPD type="dynamic" availabilityStartTime="{began.isoformat()}">
        <Period><AdaptationSet><SegmentTemplate media="$RepresentationID$$Number$" duration="600"/>
        <Representation id="low"/><Representation id="high"/></AdaptationSet></Period></MPD>""")
    site.open("/dash/i.mpd")
    site.play("/dash/low1", fetched=2)
    assert site.prefetched("/dash") == ["low2", "low3"]


def test_a_viewer_prefetches_only_what_that_viewer_may_have(make_edge, origin):
    site = Site(make_edge, origin, access=[
        {"paths": "/paid/*", "signed_link": {"secrets": SECRET}},
        {"paths": "/club/*", "jwt": {"algorithm": "HS256", "secrets": SECRET}},
        {"paths": "/open/c.ts", "deny": "127.0.0.0/8"},
    ], routes=[{"paths": "/mixed/b.ts", "cache": "bypass"}, {"paths": "/off/*", "prefetch": 0},
               {"paths": "/few/*", "limits": {"request_rate": "1/h", "request_burst": 3}}])

    def sign(path, *options):
        link = ringside("sign", "--config", site.edge.config_path, *options,
                        f"http://localhost{path}")
        return link.stdout.strip().removeprefix("http://localhost")

    for folder in "/paid/1", "/club", "/open", "/mixed", "/off", "/few":
        site.offer(folder)
    site.edge.get("/off/i.m3u8").wait_for_body()
    site.play("/off/a.ts")
    link = sign("/paid/1/i.m3u8", "--directory")
    site.open(link)
    site.play(sign("/paid/1/a.ts"), refused=1)
    site.play(link.replace("i.m3u8", "d.ts"), fetched=2)
    assert site.prefetched("/paid/1") == ["e.ts", "f.ts"]
    assert site.edge.get("/paid/1/e.ts").status == 403

    member = {"Authorization": f"Bearer {jwt.encode({'exp': int(time.time()) + 600}, SECRET)}"}
    site.open("/club/i.m3u8", member)
    site.play("/club/a.ts", member, fetched=2)
    assert "Authorization" not in origin.seen("/club/b.ts")[0].headers

    for folder, results in [("/open", {"fetched": 1, "refused": 1}), ("/mixed", {"refused": 1}),
                            ("/few", {"fetched": 2})]:
        site.open(f"{folder}/i.m3u8")
        site.play(f"{folder}/a.ts", **results)
    assert site.prefetched("/open") == ["b.ts"]
    assert site.prefetched("/mixed") == site.prefetched("/off") == []
    assert site.play("/few/b.ts", fetched=1).hit


def test_the_budget_holds_for_the_whole_zone(make_edge, origin):
    site = Site(make_edge, origin, prefetch={"segments": 2, "rate": "3/h"})
    for folder, results in [("/one", {"fetched": 2}), ("/two", {"fetched": 1, "over_budget": 1})]:
        site.offer(folder)
        site.open(f"{folder}/i.m3u8")
        site.play(f"{folder}/a.ts", **results)
    assert site.play("/two/b.ts", over_budget=1).hit and site.play("/two/c.ts").status == 200
    assert site.prefetched("/two") == ["b.ts"]


def test_the_owner_prefetches_and_sends_the_viewers_node_no_body(make_cluster):
    cluster = make_cluster(zone={"prefetch": 2})
    entry, owner, origin = cluster["a"], cluster["b"], cluster.origin
    manifest = cluster.path_owned_by(cluster["c"], file="i.m3u8")
    folder, body = cluster.path_owned_by(owner, file=""), Seeded(3 * MIB)
    origin.serve(manifest, playlist(f"{folder}{name}.ts" for name in "abc"), PLAYLIST)
    origin.serve(f"{folder}a.ts")
    origin.serve(f"{folder}b.ts", body)
    origin.serve(f"{folder}c.ts", status=404)
    entry.get(manifest).wait_for_body()
    entry.wait_for_metric(READ)
    entry.get(f"{folder}a.ts").wait_for_body()
    entry.wait_for_metric(RESULTS, equals=2)
    owner.wait_for_metric("ringside_fills", equals=0)
    assert owner.metric("ringside_sent_bytes_total") < 100 * KIB

    origin.serve(f"{folder}c.ts", b"late")
    assert cluster["c"].get(f"{folder}c.ts").body == b"late"
    hit = cluster["c"].get(f"{folder}b.ts")
    assert hit.hit and hit.check(body) and origin.count(f"{folder}b.ts") == 1

    # The owner also makes the brotli that the others relay.
    origin.serve(f"{folder}a.css", b"a { color: red }\n" * 999, {"Content-Type": "text/css"})
    wait_until(lambda: entry.get(f"{folder}a.css", {"Accept-Encoding": "gzip, br"})
               .wait_for_body().headers.get("Content-Encoding") == "br")
    assert entry.metric("ringside_recoded_objects_total") == 0
    assert origin.count(f"{folder}a.css") == origin.count(manifest) == 1

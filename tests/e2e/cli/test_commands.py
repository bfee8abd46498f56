"""The subcommands that drive a running node, and through them their routes."""
import json
import resource

import pytest

from harness import KIB, MIB, Gate, RawClient, Seeded, wait_until

URL = "http://localhost"


def succeed(edge, *arguments, **options):
    result = edge.cli(*arguments, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def explain(edge, url, *arguments):
    return json.loads(succeed(edge, "explain", "--json", url, *arguments))


# ---- status, reload, drain, resume, readmit ----

def test_status_shows_traffic_disks_and_zones(hosting, origin):
    edge = hosting.edge
    origin.serve("/a", b"x" * 100)
    for _ in range(4):
        hosting.get("blog", "/a")
    edge.wait_for_metric("ringside_requests_total", equals=4)

    status = json.loads(succeed(edge, "status", "--json"))
    assert (status["state"], status["workers"]) == ("ready", 2)
    assert status["listeners"] == [edge.url("")]
    assert [zone["name"] for zone in status["zones"]] == ["blog", "shop"]
    assert status["traffic"]["requests"]["hit_ratio"] == 0.75
    assert status["traffic"]["bytes"]["outcomes"]["hit"] == 300
    assert status["zones"][0]["origins"][0]["requests"] == 1
    assert [disk["path"] for disk in status["disks"]] == [str(edge.store_path)]

    rows = [line.split() for line in succeed(edge, "status").splitlines()]
    assert ["4", "400", "B", "75.0%", "0", "blog"] in rows
    assert any(row[:1] == ["active"] and row[-1] == str(edge.store_path) for row in rows)
    assert "blog" not in succeed(edge, "status", "--zone", "shop")


def test_status_says_what_the_host_lacks(edge):
    lacks = edge.control("GET", "/v1/status").json()["lacks"]
    edge.get("/", protocol="tls")
    has_ktls = edge.metric("ringside_ktls_connections_total") > 0
    assert any("kTLS" in lack for lack in lacks) != has_ktls
    assert all(lack in succeed(edge, "status") for lack in lacks)


def test_reload_applies_a_good_file_and_reports_a_bad_one(hosting, origin):
    edge = hosting.edge
    origin.serve("/a")
    hosting.config["zones"]["news"] = {"hosts": "news.test", "origin": origin.url}
    edge.write_config({**hosting.config, "hot_table_size": "1M"})
    output = succeed(edge, "reload")
    assert "generation 2, 3 zone(s)" in output and "until a restart: hot_table_size" in output

    edge.write_config("zonez: {}\n")
    result = edge.cli("reload")
    assert result.returncode == 1 and "ringside.yaml:1" in result.stderr
    assert hosting.get("news", "/a").status == 200


def test_drain_and_resume(edge, origin):
    origin.serve("/a")
    assert succeed(edge, "drain").startswith("draining")
    assert edge.metric("ringside_ready") == 0
    wait_until(lambda: edge.get("/a").headers.get("Connection") == "close")
    assert succeed(edge, "resume") == "ready\n"
    wait_until(lambda: edge.get("/a").headers.get("Connection") != "close")


def test_a_failed_disk_shows_and_can_be_readmitted(edge, origin):
    def disk():
        return edge.control("GET", "/v1/disks").json()["disks"][0]

    def write_and_look(numbers=iter(range(10000))):
        edge.get(f"/{next(numbers)}")
        return disk()["state"] == "failed"

    origin.serve("/*", Seeded(64 * KIB))
    assert edge.cli("readmit", edge.store_path).returncode == 1
    before = resource.prlimit(edge.pid, resource.RLIMIT_FSIZE, (4096, resource.RLIM_INFINITY))
    wait_until(write_and_look, "writes past the limit to fail the disk")
    assert edge.metric("ringside_disk_up") == 0 and edge.metric("ringside_disk_errors_total") > 0
    assert disk()["problem"] in succeed(edge, "status")

    resource.prlimit(edge.pid, resource.RLIMIT_FSIZE, before)
    succeed(edge, "readmit", edge.store_path)
    wait_until(lambda: disk()["state"] == "active")


# ---- explain ----

def test_explain_gives_zone_key_disk_and_freshness(hosting, origin):
    edge = hosting.edge
    origin.serve("/a", headers={"Cache-Control": "max-age=600", "Age": "100"})
    assert explain(edge, "http://shop.test/a?v=1")["finding"] == "absent"
    hosting.get("shop", "/a?v=1")
    edge.wait_for_metric("ringside_disk_stored_records_total")

    answer = explain(edge, "HTTP://Shop.Test/b/../a?campaign=x&v=1")
    assert (answer["zone"], answer["key"]) == ("shop", "http://shop.test/a?v=1")
    stored, freshness = answer["object"], answer["object"]["freshness"]
    assert (stored["status"], stored["size_bytes"]) == (200, 5)
    assert stored["disk"]["path"] == str(edge.store_path)
    assert freshness["fresh"] and freshness["lifetime_seconds"] == 600
    assert freshness["age_seconds"] >= 100 and freshness["ttl_seconds"] <= 500

    text = succeed(edge, "explain", "http://shop.test/a?v=1")
    for part in "Zone       shop", str(edge.store_path), "fresh for another", 'ETag: "v1"':
        assert part in text
    assert origin.count() == 1


def test_explain_says_why_something_is_not_cached(edge, origin):
    gate = Gate()
    origin.serve("/cookie", headers={"Set-Cookie": "id=1"})
    origin.serve("/slow", gate=gate)
    edge.get("/cookie")
    assert explain(edge, f"{URL}/cookie")["verdict"] == "set-cookie"
    assert "no: the response had Set-Cookie" in succeed(edge, "explain", f"{URL}/cookie")

    slow = edge.client().start("/slow")
    gate.wait_reached()
    assert explain(edge, f"{URL}/slow")["finding"] == "filling"
    gate.open()
    slow.wait_for_body()
    wait_until(lambda: explain(edge, f"{URL}/slow")["finding"] == "stored")
    succeed(edge, "purge", "--soft", f"{URL}/slow")
    assert "soft-purged" in succeed(edge, "explain", f"{URL}/slow")
    succeed(edge, "purge", f"{URL}/slow")
    assert explain(edge, f"{URL}/slow")["finding"] == "purged"


def test_headers_pick_the_variant_to_warm_and_explain(edge, origin):
    origin.serve("/a", headers={"Vary": "X-Theme"})
    succeed(edge, "warm", f"{URL}/a", "--header", "X-Theme: dark")
    wait_until(lambda: explain(edge, f"{URL}/a", "--header", "X-Theme: dark")["object"])
    assert explain(edge, f"{URL}/a", "--header", "X-Theme: light")["finding"] == "absent"


def test_warm_cannot_send_what_a_client_could_not(edge, origin):
    origin.serve("/a", headers={"Vary": "X-HTTP-Method"})
    succeed(edge, "warm", f"{URL}/a", "--header", "X-HTTP-Method: HEAD")
    assert "X-HTTP-Method" not in origin.seen("/a")[0].headers
    wait_until(lambda: explain(edge, f"{URL}/a", "--header", "X-HTTP-Method: PUT")["object"])


def test_control_characters_never_reach_the_terminal(edge, origin):
    head = b"HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Length: %d\r\n%s\r\n"
    playlist = b"#EXTM3U\n\x1b]0;title\x07\xc2\x9b2J.ts\n"
    notes = b"X-Eight-Bit: \x9b2J\r\nX-Unicode: \xc2\x9b2J\tz\r\n"
    origin.route("/a", lambda request: request.raw(head % (len(playlist), notes) + playlist))
    outputs = [edge.cli("warm", f"{URL}/a", text=False)]
    wait_until(lambda: explain(edge, f"{URL}/a")["object"])
    outputs += [edge.cli(*words, text=False) for words in [
        ("explain", f"{URL}/a"), ("explain", "--json", f"{URL}/a"), ("purge", "\x1b[2J\x9b2J")]]
    for output in outputs:
        text = output.stdout + output.stderr
        assert b"2J" in text and all(32 <= byte < 127 or byte == 10 for byte in text), text


# ---- purge ----

@pytest.mark.parametrize("arguments, gone", [
    (["https://SHOP.test/x/../css/a?campaign=1", "http://blog.test/b"], "shop/css/a blog/b"),
    (["--prefix", "http://shop.test/./%63ss/", "--wait"], "shop/css/a shop/css/ab"),
    (["--prefix", "http://shop.test/css/a?campaign="], "shop/css/a"),
    (["--tag", "news"], "shop/b blog/b"),
    (["--tag", "news", "--zone", "blog"], "blog/b"),
    (["--zone", "shop"], "shop/css/a shop/css/ab shop/b"),
])
def test_purge_covers_what_it_names_and_no_more(hosting, origin, arguments, gone):
    origin.serve("/css/*")
    origin.serve("/b", headers={"Cache-Tag": "news"})
    objects = [(zone, path) for zone in ("shop", "blog") for path in ("/css/a", "/css/ab", "/b")]
    for zone, path in objects:
        hosting.get(zone, path)
    succeed(hosting.edge, "purge", *arguments)
    assert {zone + path for zone, path in objects
            if not hosting.get(zone, path).hit} == set(gone.split())


def test_wrong_usage_exits_with_2_and_changes_nothing(edge):
    for words in [["purge"], ["purge", "--soft"], ["purge", f"{URL}/a", "--zone", "default"],
                  ["warm"], ["warm", URL, "--jobs", "0"], ["put", URL], ["explain"],
                  ["top", "--interval", "nan"], ["readmit"], ["drain", "now"]]:
        result = edge.cli(*words)
        assert result.returncode == 2 and "--help" in result.stderr, words
    assert edge.metric("ringside_control_changes_total") == 0


# ---- warm ----

def test_warm_takes_urls_and_lists_and_shows_progress(edge, origin, scratch):
    body = Seeded(9 * MIB)
    origin.serve("/big", body)
    origin.serve("/small/*")
    listing = scratch / "urls.txt"
    listing.write_bytes(f"\ufeff{URL}/small/1\r\n# a comment\r\n\r\n {URL}/big\r\n".encode())
    lines = succeed(edge, "warm", f"{URL}/big", "--list", listing, "--list", "-",
                    input=f"{URL}/small/2").splitlines()
    assert [line.split()[0] for line in lines[:-1]] == ["[1/3]", "[2/3]", "[3/3]"]
    assert lines[-1] == "warmed 3 of 3, 9 MiB"

    fetches = origin.count()
    edge.get("/big").check(body)
    assert edge.get("/small/1").hit and edge.get("/small/2").hit and origin.count() == fetches


def test_warm_follows_master_and_media_playlists(edge, origin):
    origin.serve("/show/master.m3u8", "\r\n".join([
        "#EXTM3U", '#EXT-X-MEDIA:TYPE=AUDIO,NAME="a,URI=",URI="audio/index.m3u8"',
        "#EXT-X-STREAM-INF:BANDWIDTH=1", "video/index.m3u8?v=2", "master.m3u8",
    ]), {"Cache-Control": "no-store"})
    origin.serve("/show/audio/index.m3u8", "#EXTM3U\n#EXTINF:2,\n/media/a.aac\n",
                 {"Content-Type": "application/vnd.apple.mpegurl"})
    origin.serve("/show/video/index.m3u8", "\n".join([
        "#EXTM3U", '#EXT-X-KEY:METHOD=AES-128,URI="/key"', '#EXT-X-MAP:URI="../../media/init.mp4"',
        *(f"#EXTINF:2,\n{URL}/media/{number // 2}.m4s" for number in range(60)),
    ]), {"Content-Type": "application/vnd.apple.mpegurl"})
    origin.serve("/media/*")
    assert succeed(edge, "warm", "--quiet", f"{URL}/show/master.m3u8").startswith("warmed 35 of 35")

    for path in ["/show/video/index.m3u8?v=2", "/media/a.aac", "/media/init.mp4", "/media/29.m4s"]:
        wait_until(lambda: edge.get(path).hit)  # until then, a request joins the fill
    assert origin.count() == 35

    # By now the long playlist is stored gzipped.
    assert succeed(edge, "warm", "--quiet", f"{URL}/show/master.m3u8").startswith("warmed 35 of 35")


def test_warm_follows_dash_and_does_not_count_what_has_no_lifetime(edge, origin):
    origin.serve("/film/manifest", """<?xml version="1.0"?>
        <MPD xmlns="urn:mpeg:dash:schema:mpd:2011" mediaPresentationDuration="PT5S"><Period>
        <AdaptationSet><SegmentTemplate duration="2" initialization="$RepresentationID$/init"
                                        media="$RepresentationID$/$Number$"/>
        <Representation id="low"/><Representation id="high"/></AdaptationSet></Period></MPD>""")
    origin.serve("/film/*")
    origin.serve("/film/high/2", headers={"Cache-Control": None})
    origin.serve("/broken.mpd", "<MPD>\n<Period></MPD>")
    result = edge.cli("warm", "--quiet", "--jobs", "1", f"{URL}/broken.mpd", f"{URL}/film/manifest")
    broken, fleeting, total = result.stdout.splitlines()
    assert "line 2 of the MPD: mismatched tag" in broken and "/high/2: no lifetime" in fleeting
    assert result.returncode == 1 and total.startswith("warmed 8 of 10")
    for path in "/film/low/init", "/film/high/3":
        wait_until(lambda: edge.get(path).hit)
    assert origin.count() == 10


def test_warm_reports_each_failure_and_carries_on(hosting, origin):
    origin.serve("/private", Seeded(MIB), {"Cache-Control": "private"}, gate=Gate(at=100 * KIB))
    origin.serve("/cut", Seeded(10 * KIB), cut_at=KIB)
    origin.serve("/huge.m3u8", b"#EXTM3U\n" + b"#\n" * (2 * MIB))
    origin.serve("/good")
    names = ["absent", "private", "cut", "huge.m3u8", "good"]
    result = hosting.edge.cli("warm", "--jobs", "1", "http://unknown.test/",
                              *(f"http://blog.test/{name}" for name in names))
    assert result.returncode == 1
    causes = ["no zone", "status 404", "not cacheable", "/cut: ", "over 4 MiB", " miss ", "1 of 6"]
    for line, cause in zip(result.stdout.splitlines(), causes, strict=True):
        assert cause in line


# ---- put ----

def test_put_stores_a_file_that_is_then_served_without_the_origin(edge, origin, scratch):
    (scratch / "file").write_bytes(b"body { color: red }")
    succeed(edge, "put", f"{URL}/a.CSS?v=1", scratch / "file", "--header", "X-Note: a&b=c+d")
    response = edge.get("/a.CSS?v=1")
    assert response.hit and response.body == b"body { color: red }"
    assert (response.headers["Content-Type"], response.headers["X-Note"]) == ("text/css", "a&b=c+d")
    assert response.headers["Cache-Control"] == "max-age=86400"

    succeed(edge, "put", f"{URL}/a.CSS?v=1", "-", "--header", "content-type: text/plain", input="")
    response = edge.get("/a.CSS?v=1")
    assert (response.body, response.headers["Content-Type"]) == (b"", "text/plain")
    assert origin.count() == 0


@pytest.mark.parametrize("length", ["known", "unknown"])
def test_put_streams_a_large_object(edge, origin, length):
    body = Seeded(40 * MIB)
    pieces = (body[start:start + MIB] for start in range(0, len(body), MIB))
    response = edge.control("PUT", f"/v1/put?url={URL}/big", body if length == "known" else pieces)
    assert response.status == 201, response.text
    stored = explain(edge, f"{URL}/big")["object"]
    assert stored["chunks_present"] == stored["chunk_count"] > 1
    edge.get("/big").check(body)
    assert origin.count() == 0


def test_a_put_that_is_cut_short_is_never_served(edge, origin):
    origin.serve("/a", b"from the origin")
    with RawClient(edge.control_path) as raw:
        raw.send(b"PUT /v1/put?url=http://localhost/a HTTP/1.1\r\nHost: a\r\n"
                 b"Content-Length: 100\r\n\r\nhalf")
    edge.wait_for_log(r'audit: .*"action":"put".*"error"')
    assert edge.get("/a").body == b"from the origin"


def test_put_says_why_it_failed(edge, scratch):
    refused = edge.cli("put", f"{URL}/a", "-", "--header", "Cache-Control: no-store",
                       input="x" * (8 * MIB))
    assert refused.returncode == 1 and "no-store" in refused.stderr
    for path in scratch, scratch / "absent":
        result = edge.cli("put", f"{URL}/a", path)
        assert result.returncode == 1 and f"cannot read {path}" in result.stderr

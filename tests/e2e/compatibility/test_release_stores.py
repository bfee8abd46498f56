"""What one version stored and purged, another serves without asking the origin."""
import gzip

import pytest

from harness import BINARY, KIB, MIB, Seeded, wait_until
from harness.disks import FuseDisk
from versions import command, succeed, switch

pytestmark = pytest.mark.time_limit(120)

TEXT = b"".join(b"Line %d of a text that gzip shrinks.\n" % number for number in range(3000))
GZIP = {"Accept-Encoding": "gzip"}
LONG_AGO = {"Last-Modified": "Wed, 01 Jan 2020 00:00:00 GMT"}  # places large ones on hard disks
FILM = Seeded(12 * MIB, "film")
WATCHED = [(0, 100 * KIB), (7 * MIB, 8 * MIB + 5)]
DISKS = {"one disk": ["auto"], "four disks": ["ssd", "hdd", "hdd", "hdd"]}


def watch(edge, start, end):
    response = edge.get("/film/partial.mp4", {"Range": f"bytes={start}-{end - 1}"})
    assert response.status == 206 and response.check(FILM, start, end)
    return response


class Library:
    """An object of each kind that the store holds."""

    def __init__(self, origin):
        self.origin = origin
        sizes = [0, 1, 5000, 64 * KIB, 300 * KIB, MIB, 3 * MIB + 1, 17 * MIB]
        self.bodies = {f"/size/{size}": Seeded(size, size) for size in sizes}
        self.bodies |= {f"/show{show}/{number}.ts": Seeded(MIB + 9, f"{show}/{number}")
                        for show in range(12) for number in range(2)}
        for path, body in self.bodies.items():
            origin.serve(path, body, {"X-Origin": path, **LONG_AGO})
        for size in 2000, 2 * MIB + 7:
            path = f"/unknown-length/{size}"
            self.bodies[path] = Seeded(size, path)
            origin.serve(path, self.bodies[path], {"X-Origin": path}, chunked=True)
        origin.serve("/film/partial.mp4", FILM)
        origin.serve("/text", TEXT, {"Content-Type": "text/plain"})
        origin.serve("/moved", b"", {"Location": "/there"}, status=301)
        origin.route("/varied", lambda request: request.respond(
            200, {"Cache-Control": "max-age=3600", "Vary": "X-Language"},
            request.headers["X-Language"]))
        origin.route("/query", lambda request: request.respond(
            200, {"Cache-Control": "max-age=3600"}, request.query))

    def read(self, edge):
        """Checks each object, and returns the responses."""
        def get(target, headers=None, **options):
            responses.append(edge.get(target, headers, **options))
            return responses[-1]

        responses = [watch(edge, *span) for span in WATCHED]
        for path, body in self.bodies.items():
            assert get(path).check(body) and responses[-1].headers["X-Origin"] == path
        assert get("/size/5000", protocol="h2").check(self.bodies["/size/5000"])
        assert get("/text").body == TEXT
        assert get("/moved").headers["Location"] == "/there"
        for language in "en", "fr", "ja":
            assert get("/varied", {"X-Language": language}).text == language
        for query in "b=2&a=1", "a=%C3%A9+x":
            assert get(f"/query?{query}").text == query
        return responses

    def fill(self, edge):
        self.read(edge)
        wait_until(lambda: "Content-Encoding" in edge.get("/text", GZIP).headers, "gzip")
        wait_until(lambda: all(response.hit for response in self.read(edge)), "only hits")
        wait_until_durable(edge)

    def check(self, edge):
        asked = self.origin.count()
        assert [response for response in self.read(edge) if not response.hit] == []
        assert gzip.decompress(edge.get("/text", GZIP).body) == TEXT
        assert self.origin.seen()[asked:] == []


def wait_until_durable(edge):
    for gauge in "fills", "disk_queued_bytes", "disk_unsynced_records":
        edge.wait_for_metric(f"ringside_{gauge}", equals=0)


@pytest.mark.parametrize("ending", ["stop", "kill"])
@pytest.mark.parametrize("disks", DISKS)
def test_a_store_is_served_whole(scratch, make_edge, origin, binaries, disks, ending):
    writer, reader = binaries
    library = Library(origin)
    stores = [{"path": scratch / f"disk{number}", "size": "256M", "tier": tier}
              for number, tier in enumerate(DISKS[disks])]
    edge = make_edge(origin, {"stores": stores}, store=None, binary=writer)
    library.fill(edge)
    used = [edge.metric("ringside_disk_records", {"disk": store["path"]}) for store in stores]
    assert used.count(0) <= len(stores) // 4

    library.check(switch(edge, reader, ending))

    # The second version completes the film that the first began, and the first reads the result.
    edge.get("/film/partial.mp4").check(FILM)
    assert origin.seen("/film/partial.mp4")[-1].headers["Range"]
    library.fill(edge)
    library.check(switch(edge, writer, ending))
    asked = origin.count()
    assert edge.get("/film/partial.mp4").check(FILM) and origin.count() == asked
    edge.stop()
    for store in stores:
        succeed(reader, "store", "verify", store["path"])


def test_a_ring_that_has_wrapped_keeps_what_it_held(make_edge, origin, binaries):
    writer, reader = binaries
    origin.route("/any/*", lambda request: request.respond(
        200, {"Cache-Control": "max-age=3600"}, Seeded(60 * KIB, request.path)))
    edge = make_edge(origin, {"hot_table_size": "1M"}, store="16M", binary=writer)
    paths = [f"/any/{number}" for number in range(600)]
    for number, path in enumerate(paths):
        edge.get(path)
        edge.get(paths[number % 20])
        edge.wait_for_metric("ringside_fills", equals=0)
    wait_until_durable(edge)
    assert edge.metric("ringside_disk_rescued_records_total")
    edge.restart()
    held = [path for path in paths if edge.control(
        "GET", f"/v1/explain?url=http://localhost{path}").json()["finding"] == "stored"]
    assert 50 < len(held) < len(paths) and paths[0] in held

    switch(edge, reader)
    asked = origin.count()
    assert all(edge.get(path).check(Seeded(60 * KIB, path)) for path in held)
    assert origin.seen()[asked:] == []


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_what_was_purged_stays_purged_and_nothing_else_is(make_edge, origin, binaries, ending):
    def get(place):
        return edge.get(place[1], host=place[0])

    writer, reader = binaries
    purges = {
        ("shop", "/url"): ["http://shop/url"],
        ("shop", "/folder/a"): ["--prefix", "http://shop/folder/"],
        ("shop", "/tagged"): ["--tag", "tagged"],
        ("shop", "/tagged-here"): ["--tag", "tagged-here", "--zone", "shop"],
        ("blog", "/post"): ["--zone", "blog"],
        ("shop", "/soft-url"): ["--soft", "http://shop/soft-url"],
        ("shop", "/soft-folder/a"): ["--soft", "--prefix", "http://shop/soft-folder/"],
        ("shop", "/soft-tagged"): ["--soft", "--tag", "soft-tagged"],
        ("news", "/story"): ["--soft", "--zone", "news"],
    }
    spared = [("shop", "/url2"), ("shop", "/folder2/a"), ("wiki", "/tagged-here")]
    refetched, purged_later = ("shop", "/folder/b"), ("wiki", "/page")
    objects = {path: origin.serve(path, "old", {"Surrogate-Key": path[1:]})
               for _, path in [*purges, *spared, refetched, purged_later]}
    edge = make_edge(config={"zones": {name: {"hosts": name, "origin": origin.url}
                                       for name in ("shop", "blog", "news", "wiki")}},
                     store="32M", binary=writer)
    for place in *purges, *spared, refetched, purged_later:
        get(place)
    for static in objects.values():
        static.replace("new")
    for words in purges.values():
        command(edge, "purge", *words)
    assert get(refetched).text == "new"
    sequence = edge.metric("ringside_purge_sequence")
    wait_until_durable(edge)

    switch(edge, reader, ending)

    assert edge.metric("ringside_purge_sequence") == sequence
    asked = origin.count()
    assert [get(place).text for place in [*spared, refetched]] == ["old", "old", "old", "new"]
    assert origin.count() == asked
    for place, words in purges.items():
        assert get(place).text == "new", words
        assert ("If-None-Match" in origin.seen()[-1].headers) == ("--soft" in words), words

    # A journal that both versions have written to.
    command(edge, "purge", "http://wiki/page")
    wait_until_durable(edge)
    switch(edge, writer, ending)
    asked = origin.count()
    assert all(get(place).text == "new" for place in purges) and origin.count() == asked
    assert get(purged_later).text == "new"


@pytest.mark.needs_root
def test_a_failed_disk_stays_out(scratch, make_edge, origin, binaries):
    def state():
        return edge.control("GET", "/v1/disks").json()["disks"][0]["state"]

    writer, reader = binaries
    origin.serve("/*", Seeded(100 * KIB))
    with FuseDisk(scratch / "fuse", 32 * MIB) as disk:
        edge = make_edge(origin, store=[disk.path, "ram:8M"], binary=writer,
                         config={"zones": {"default": {"hosts": "*", "origin": origin.url,
                                                       "placement": {"tier": "hdd"}}}},
                         arguments=["--state", scratch / "state"])
        with disk.doing("fail"):
            wait_until(lambda: edge.get(f"/{origin.count()}") and state() == "failed")
        switch(edge, reader)
        assert state() == "failed"
        command(edge, "readmit", disk.path)
        wait_until(lambda: state() == "active")
        edge.stop()


def test_the_release_serves_no_recoding_and_leaves_none_behind(make_edge, origin, release):
    browser = {"Accept-Encoding": "gzip, br, zstd"}
    served = origin.serve("/text", TEXT, {"Content-Type": "text/plain"})
    edge = make_edge(origin)
    wait_until(lambda: edge.get("/text", browser).headers.get("Content-Encoding") == "br")
    wait_until_durable(edge)

    switch(edge, release.binary, "stop")
    assert gzip.decompress(edge.get("/text", browser).body) == edge.get("/text").body == TEXT
    assert origin.count() == 1
    served.replace(TEXT.upper())
    assert edge.get("/text", {"Cache-Control": "no-cache"}).body == served.body
    wait_until_durable(edge)

    switch(edge, BINARY, "stop")
    assert gzip.decompress(edge.get("/text", browser).body) == served.body
    edge.stop()
    succeed(release.binary, "store", "verify", edge.store_path)

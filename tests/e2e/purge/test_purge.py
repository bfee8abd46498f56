"""What a purge covers, and that what it covered never comes back."""
import itertools
import resource

import pytest

from harness import KIB, MIB, Gate, Seeded, concurrently

TAGGED = {"Surrogate-Key": "news sport"}

# Each covers http://localhost/dir/a, which has TAGGED.
RULES = {
    "url": {"url": "http://localhost/dir/a"},
    "prefix": {"prefix": "http://localhost/dir/"},
    "tag": {"tag": "sport", "zone": "main"},
    "zone": {"zone": "main"},
}
every_kind = pytest.mark.parametrize("rule", RULES.values(), ids=RULES)


@pytest.fixture
def make_node(make_edge, origin):
    config = {"audit_log": "/dev/null", "zones": {
        "main": {"hosts": "localhost", "origin": origin.url, "purge_from": "127.0.0.1"},
        "other": {"hosts": "other.test", "origin": origin.url},
    }}
    return lambda settings={}, **options: make_edge(config={**config, **settings}, **options)


@pytest.fixture
def edge(make_node):
    return make_node()


def purge(edge, rule, **more):
    response = edge.control("POST", "/v1/purge", {**rule, **more})
    assert response.status == 200, response.text


def cache(client, target, headers=None):
    client.get(target, headers)
    assert client.get(target, headers).hit


@every_kind
def test_a_purge_takes_effect_at_once_on_both_schemes_and_nowhere_else(origin, edge, rule):
    page = origin.serve("/dir/a", b"old", TAGGED)
    origin.serve("/dirt", headers={"Surrogate-Key": "news"})
    plain, secure, neighbour = edge.client(), edge.client("h2"), edge.client(host="other.test")
    for client in plain, secure, neighbour:
        cache(client, "/dir/a")
    cache(plain, "/dirt")

    page.body = b"new"  # The ETag stays, so a mere revalidation would keep the old body.
    purge(edge, rule)
    assert plain.get("/dir/a").body == secure.get("/dir/a").body == b"new"
    assert plain.get("/dir/a").hit
    assert neighbour.get("/dir/a").body == b"old"
    assert plain.get("/dirt").hit == (rule != RULES["zone"])


@every_kind
def test_a_soft_purge_costs_one_revalidation(origin, edge, rule):
    origin.serve("/dir/a", b"same", TAGGED)
    client = edge.client()
    cache(client, "/dir/a")
    purge(edge, rule, soft=True)
    assert client.get("/dir/a").body == b"same"
    assert client.get("/dir/a").hit
    assert [request.headers.get("If-None-Match") for request in origin.seen()] == [None, '"v1"']


@pytest.mark.parametrize("soft, directives, served", [
    (True, "max-age=3600", True),
    (True, "max-age=3600, must-revalidate", False),
    (False, "max-age=3600, stale-if-error=3600", False),
])
def test_only_a_soft_purge_leaves_a_copy_for_an_outage(origin, edge, soft, directives, served):
    origin.serve("/dir/a", headers={"Cache-Control": directives})
    client = edge.client()
    cache(client, "/dir/a")
    purge(edge, RULES["url"], soft=soft)
    origin.stop()
    assert (client.get("/dir/a").status == 200) == served


def test_the_purge_method_and_cache_tag(origin, edge):
    origin.serve("/*", headers={"Cache-Tag": "one,two"})
    client = edge.client()
    for target, headers in ("/a", {}), ("/*", {}), ("/", {"Cache-Tag": "two"}):
        cache(client, "/a")
        assert client.request("PURGE", target, headers).status == 200
        assert not client.get("/a").hit


@every_kind
def test_variants_and_chunks_all_go(origin, edge, rule):
    video = origin.serve("/dir/a", Seeded(3 * MIB), {"Vary": "Quality", **TAGGED})
    client = edge.client()
    for quality in "low", "high":
        cache(client, "/dir/a", {"Quality": quality})

    video.body = Seeded(3 * MIB, seed=1)
    purge(edge, rule)
    for quality in "low", "high":
        part = client.open("/dir/a", {"Quality": quality, "Range": "bytes=2000000-2000099"})
        part.check(video.body, 2000000, 2000100)
        client.open("/dir/a", {"Quality": quality}).check(video.body)


@pytest.mark.tsan
@pytest.mark.parametrize("held_at", [None, 1000], ids=["head", "body"])
@pytest.mark.parametrize("kind", ["url", "tag"])
def test_a_fill_in_flight_is_neither_joined_nor_kept(origin, edge, kind, held_at):
    old, new, gate = Seeded(200 * KIB), Seeded(200 * KIB, seed=1), Gate(at=held_at)
    origin.serve("/dir/a", old, TAGGED, gate=gate)
    early = edge.client().start("/dir/a")
    gate.wait_reached()

    origin.serve("/dir/a", new, TAGGED)
    purge(edge, RULES[kind])
    edge.client().open("/dir/a").check(new)
    gate.open()
    assert early.body in (old, new)
    edge.client().open("/dir/a").check(new)


@pytest.mark.parametrize("kind", ["url", "tag"])
def test_a_fill_that_ends_after_the_purge_is_not_served(origin, edge, kind):
    gate = Gate()
    origin.serve("/dir/a", b"old", TAGGED, gate=gate)
    early = edge.client().start("/dir/a")
    gate.wait_reached()
    origin.serve("/dir/a", b"new", TAGGED)
    purge(edge, RULES[kind])
    gate.open()
    assert early.body in (b"old", b"new")
    assert edge.get("/dir/a").body == b"new"


@pytest.mark.tsan
@pytest.mark.parametrize("asked_meanwhile", [False, True])
@pytest.mark.parametrize("kind", ["url", "tag"])
def test_a_304_in_flight_does_not_revive_the_object(origin, edge, kind, asked_meanwhile):
    page = origin.serve("/dir/a", b"old", {"Age": "4000", **TAGGED})
    client = edge.client()
    client.get("/dir/a")
    page.headers, page.gate = TAGGED, Gate()
    early = edge.client().start("/dir/a")
    page.gate.wait_reached()
    assert "If-None-Match" in origin.seen()[-1].headers

    origin.serve("/dir/a", b"new", TAGGED)
    purge(edge, RULES[kind])
    if asked_meanwhile:
        assert client.get("/dir/a").body == b"new"
    page.gate.open()
    assert early.status == 200
    assert client.get("/dir/a").body == b"new"


@pytest.mark.tsan
def test_no_request_after_a_purge_gets_an_older_version(origin, edge):
    page = origin.serve("/dir/a", b"0", TAGGED)
    purged, last = [0], 60

    def play(role):
        if role == 0:
            for version, rule in zip(range(1, last + 1), itertools.cycle(RULES.values())):
                page.replace(b"%d" % version)
                purge(edge, rule, soft=version % 3 == 0)
                purged[0] = version
            return
        client = edge.client()
        for _ in range(2000):
            least = purged[0]
            assert int(client.get("/dir/a").body) >= least
            if least == last:
                break

    concurrently(play, 4)


@pytest.fixture
def stored_page(origin, edge):
    """/dir/a and /kept are on the disk, and the origin has changed /dir/a since."""
    page = origin.serve("/dir/a", b"old", TAGGED)
    origin.serve("/kept")
    for target in "/dir/a", "/kept":
        cache(edge.client(), target)
    edge.restart()
    page.body = b"new"


@pytest.mark.parametrize("kind", ["url", "tag"])
def test_a_purge_survives_kill_9(edge, stored_page, kind):
    purge(edge, RULES[kind])
    edge.kill()
    edge.start()
    assert edge.get("/dir/a").body == b"new"
    assert edge.get("/kept").hit


@pytest.mark.parametrize("harm", ["deleted", "damaged"])
def test_losing_the_journal_empties_the_cache(edge, stored_page, harm):
    purge(edge, RULES["url"])
    edge.kill()
    journal = next(edge.folder.rglob("purge.journal"))
    if harm == "deleted":
        journal.unlink()
    else:
        journal.write_bytes(journal.read_bytes()[:-10] + b"x" * 10)
    edge.start()
    assert edge.get("/dir/a").body == b"new"
    assert edge.metric("ringside_purge_journal_resets_total") == (harm == "damaged")


def test_a_journal_that_cannot_grow_fails_the_purge(make_node, scratch):
    edge = make_node({"state_directory": scratch / "state"}, store=["ram:64M"])
    size = (scratch / "state/purge.journal").stat().st_size
    _, most = resource.prlimit(edge.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(edge.pid, resource.RLIMIT_FSIZE, (size + 10, most))
    refused = edge.control("POST", "/v1/purge", RULES["url"])
    assert refused.status == 500
    assert "cannot write the purge journal" in refused.text

    resource.prlimit(edge.pid, resource.RLIMIT_FSIZE, (most, most))
    purge(edge, RULES["url"])


def flood(origin, edge, name, size):
    """Pushes that many bytes of objects that are never asked for again through the store."""
    origin.serve("/flood/*", bytes(Seeded(60 * KIB)))
    client = edge.client()
    for number in range(size // (60 * KIB)):
        client.get(f"/flood/{name}/{number}")


def test_a_purged_record_is_not_rescued_into_the_main_ring(origin, make_node):
    edge = make_node(store="32M")
    page = origin.serve("/dir/a", b"old", TAGGED)
    origin.serve("/kept")
    client = edge.client()
    for target in ["/dir/a", "/kept"] * 3:
        cache(client, target)
    page.body = b"new"
    purge(edge, RULES["tag"])

    flood(origin, edge, "lap", 48 * MIB)
    edge.restart()
    assert edge.get("/kept").hit
    assert edge.get("/dir/a").body == b"new"


def test_rules_retire_once_nothing_older_is_stored(origin, make_node):
    edge = make_node(store="32M")
    origin.serve("/*")
    edge.get("/older")
    purge(edge, {"rules": [{"url": f"http://localhost/{number}"} for number in range(50)]})
    edge.restart()  # Rules from an earlier run need not wait for running fetches.
    assert edge.metric("ringside_purge_rules") == 50

    flood(origin, edge, "lap", 48 * MIB)
    cache(edge.client(), "/newer")
    edge.wait_for_metric("ringside_purge_rules", equals=0)
    assert edge.get("/newer").hit


def test_100000_outstanding_rules(origin, edge, stored_page):
    for first in range(0, 100_000, 5000):
        purge(edge, {"rules": [
            {"prefix": f"http://localhost/{number:0{number % 60}}/"} if number % 2
            else {"tag": f"tag-{number}", "zone": "main"}
            for number in range(first, first + 5000)]})
    assert edge.get("/kept").hit
    purge(edge, RULES["prefix"])
    edge.kill()
    edge.start()
    assert edge.metric("ringside_purge_rules") == 100_001
    assert edge.get("/kept").hit
    assert edge.get("/dir/a").body == b"new"

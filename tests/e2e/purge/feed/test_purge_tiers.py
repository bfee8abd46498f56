"""Children that follow a parent's purges. Each tier is one node; cluster/ has the rest."""
import contextlib
import shutil

import pytest

from harness import Client, free_port, wait_until
from harness.anycast import frozen
from harness.cluster import merged
from harness.tiers import (SECRET, cache, following, gaps, publish, purge, serving_feed, try_purge,
                           wait_for_standing)


class Tiers:
    """Nodes with the zones `site` (localhost) and `blog` (blog.test)."""

    def __init__(self, make_edge, origin):
        self.make_edge, self.origin = make_edge, origin
        publish(origin, "/a", "old")
        origin.serve("/kept")

    def add(self, name, parent=None, *, shield=True, serves=False, token=None, **settings):
        url = parent.url("") if parent and shield else self.origin.url
        config = {"zones": {"site": {"hosts": "localhost", "origin": url},
                            "blog": {"hosts": "blog.test", "origin": url}},
                  "purge": {"name": name, **settings}}
        admin = "127.0.0.1", free_port()
        if serves:
            config = merged(serving_feed("%s:%d" % admin, token, feed_lease="1s"), config)
        if parent:
            config = merged(config, following("%s:%d" % parent.admin))
        node = self.make_edge(config=config, store="32M", listen=f"127.0.0.1:{free_port()}",
                              listen_tls=None)
        node.admin, node.config = admin, config
        return node

    def pair(self, token=None, **options):
        parent = self.add("parent", serves=True, token=token)
        return parent, self.add("child", parent, **options)


@pytest.fixture
def tiers(make_edge, origin):
    return Tiers(make_edge, origin)


def call(parent, method, target, body=None, secret=SECRET):
    with Client(parent.admin, "tls") as client:
        return client.request(method, target, {"Authorization": f"Bearer {secret}"}, body)


def events(client, last_id=None):
    """Each event of the feed as its lines; a heartbeat is [":"]."""
    response = client.start("/v1/feed", {"Authorization": f"Bearer {SECRET}",
                                         **({"Last-Event-ID": last_id} if last_id else {})})
    assert response.headers["Content-Type"] == "text/event-stream"
    text = ""
    while data := response.read_some():
        *whole, text = (text + data.decode()).split("\n\n")
        yield from (event.split("\n") for event in whole)


def next_change(stream):
    return next(event for event in stream if event[0] in ("event: purge", "event: reset"))


@pytest.mark.tsan
def test_a_purge_at_any_tier_is_waited_for_on_all_three(origin, tiers):
    top = tiers.add("top", serves=True, feed_lease="2s")
    middle = tiers.add("middle", top, serves=True)
    bottom = tiers.add("bottom", middle)
    for number, node in enumerate([top, middle, bottom]):
        cache("/a", bottom)
        publish(origin, "/a", f"new {number}", {"Surrogate-Key": "news"})
        how = ["--tag", "news"] if number else ["http://localhost/a"]
        result = node.cli("purge", "--wait", *how)
        assert result.returncode == 0 and "top" in result.stdout, result.stderr
        assert [tier.get("/a").text for tier in (bottom, middle, top)] == [f"new {number}"] * 3
    wait_until(lambda: purge(bottom, "/b", wait=True)["applied"] == ["top", "middle", "bottom"])
    assert not any("Ringside-Purge-Position" in request.headers for request in origin.seen())


def test_a_child_that_was_down_catches_up_and_keeps_the_rest(origin, tiers):
    parent, child = tiers.pair(shield=False)
    cache("/a", child), cache("/kept", child)
    child.stop()
    publish(origin, "/a", "new")
    purge(parent, "/a")
    child.start()
    assert child.get("/a").text == "new"
    cache("/kept", child)
    assert origin.bytes_sent("/kept") == len("hello") and gaps(child) == 0


def test_a_silent_child_is_waited_for_until_its_lease_ends_and_then_revalidates(origin, tiers):
    parent, child = tiers.pair(shield=False)
    cache("/a", child)
    with frozen(child.process):
        publish(origin, "/a", "new")
        assert purge(parent, "/a", wait=True)["applied"] == ["parent"]
        parent.kill()
    assert child.get("/a").text == "new"
    wait_for_standing("revalidating", child)
    wait_until(lambda: try_purge(child, "/a").status == 503)
    assert "nothing was purged" in child.cli("purge", "http://localhost/a").stderr


def test_a_wait_that_runs_out_names_who_is_behind(tiers):
    parent = tiers.add("parent", serves=True, feed_lease="60s")
    child = tiers.add("child", parent)
    wait_for_standing("current", child)
    with frozen(child.process):
        result = parent.cli("purge", "--wait", "--timeout", "1", "--zone", "site")
    assert result.returncode == 1
    assert "not yet applied by: *earlier-leases child" in result.stderr
    for options in {"wait": "yes"}, {"timeout": 5}, {"wait": True, "timeout": 0}:
        assert try_purge(parent, "/a", **options).status == 400


def test_a_shield_does_not_hand_down_a_soft_purged_copy(origin, tiers):
    parent, child = tiers.pair()
    lenient = {"Cache-Control": "max-age=600, stale-while-revalidate=600"}
    publish(origin, "/a", "old", lenient)
    cache("/a", parent)
    publish(origin, "/a", "new", lenient)
    purge(child, "/a", soft=True)
    assert child.get("/a").text == "new"


def test_a_position_without_the_proof_cannot_force_a_fetch(tiers):
    parent = tiers.add("parent", serves=True)
    cache("/a", parent)
    for value in "1-ffff-0-0", "1-ffff-0-0 " + "0" * 32, "junk":
        assert parent.get("/a", {"Ringside-Purge-Position": value}).hit


def test_the_proof_that_an_origin_sees_holds_for_no_other_position(origin, tiers):
    parent, child = tiers.pair(shield=False)
    cache("/a", child), cache("/kept", parent)
    proof = origin.seen("/a")[0].headers["Ringside-Purge-Position"].split()[1]
    assert parent.get("/kept", {"Ringside-Purge-Position": f"1-ffff-0-0 {proof}"}).hit


@pytest.mark.parametrize("cause", ["restart", "restored state"])
def test_a_child_whose_place_the_parent_has_lost_purges_everything(origin, tiers, scratch, cause):
    parent, child = tiers.pair(shield=False)
    state = parent.folder / "store.state"
    shutil.copytree(state, scratch / "backup")
    purge(child, "/x")
    cache("/a", child)
    child.stop()
    purge(parent, "/y")
    parent.stop()
    if cause == "restored state":
        shutil.copytree(scratch / "backup", state, dirs_exist_ok=True)
    parent.start()
    purge(parent, "/y"), purge(parent, "/z")
    publish(origin, "/a", "new")
    child.start()
    assert cache("/a", child).text == "new" and gaps(child) == 1


def test_a_child_that_leaves_its_parent_purges_everything_once(origin, tiers):
    _, child = tiers.pair(shield=False)
    cache("/a", child)
    publish(origin, "/a", "new")
    child.write_config(merged(child.config, {"purge": None}))
    assert child.restart().get("/a").text == "new"
    assert child.restart().get("/a").hit


def test_a_token_limits_what_a_child_sees_and_sends_and_widening_it_is_a_gap(origin, tiers):
    parent, child = tiers.pair({"zones": ["site"]}, shield=False)
    cache("/a", child, host="blog.test")
    assert 'has no zone "blog"' in child.cli("status").stdout
    refused = child.cli("purge", "--zone", "blog")
    assert refused.returncode == 1 and 'not for the zone "blog"' in refused.stderr
    publish(origin, "/a", "new")
    assert parent.cli("purge", "--zone", "blog").returncode == 0
    purge(child, "/x")
    assert child.metric("ringside_purges_total") == 1

    del parent.config["admin"]["tokens"][0]["zones"]
    parent.sighup(parent.config)
    child.wait_for_metric("ringside_purge_gaps_total")
    assert child.get("/a", host="blog.test").text == "new"

    parent.config["admin"]["tokens"][0]["secret"] = "another-0123456789abcdef"
    parent.sighup(parent.config)
    child.wait_for_log("the token is not known")
    wait_for_standing("revalidating", child)


def test_the_feed_resumes_and_has_heartbeats(tiers):
    parent = tiers.add("parent", serves=True)
    with Client(parent.admin, "tls") as client:
        stream = events(client)
        assert next(stream) == ["event: hello", "data: 1 site blog"]
        assert next_change(stream)[0] == "event: reset"
        first = purge(parent, "/a%20b")["position"]
        assert next_change(stream) == ["event: purge", f"id: {first}",
                                       "data: url hard site localhost/a%2520b"]
        assert next(stream) == [":"]
    parent.cli("purge", "--soft", "--zone", "blog")
    with Client(parent.admin, "tls") as client:
        assert next_change(events(client, first))[2:] == ["data: zone soft blog"]


def test_a_purge_too_large_for_one_write_passes_up_whole(origin, tiers):
    parent, child = tiers.pair()
    cache("/a", child)
    publish(origin, "/a", "new")
    rules = [{"url": f'http://localhost/{number}/{"x" * 150}'} for number in range(5000)]
    response = child.control("POST", "/v1/purge", {"rules": [*rules, {"zone": "site"}]})
    assert response.status == 200 and child.get("/a").text == "new"
    assert parent.metric("ringside_purges_total") == 5001 and gaps(child) == 0


def test_the_feed_refuses_strangers_and_nonsense(tiers):
    parent = tiers.add("parent", serves=True)
    assert call(parent, "GET", "/v1/feed", secret="wrong").status == 401
    assert parent.control("GET", "/v1/feed", headers={"Last-Event-ID": "7"}).status == 400
    for rules in "url hard site", "ban hard site x", "url hard site a%zz", "tag soft site a%20b":
        assert parent.control("POST", "/v1/feed/purge", {"rules": rules}).status == 400
    for report, status in ("1-1-1-1 Bad Name\n", 400), ("1-1-1-1 child\n", 404):
        body = {"follower": "x", "asked": 1, "report": report}
        assert parent.control("POST", "/v1/feed/report", body).status == status
    assert "serve_feed" in tiers.add("plain").control("GET", "/v1/feed").text


def test_followers_have_a_limit_of_their_own(tiers):
    parent = tiers.add("parent", serves=True)
    with contextlib.ExitStack() as stack:
        for _ in range(256):
            assert stack.enter_context(Client(parent.control_path)).start("/v1/feed").status == 200
        assert call(parent, "GET", "/v1/feed").status == 503
        assert call(parent, "GET", "/v1/status").json()["feed"]["followers"] == 256

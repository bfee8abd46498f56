"""Hits without etcd. Nodes serve locally, so each has a copy."""
import pytest

from harness import Gate, concurrently, wait_until
from harness.tiers import (cache, gaps, publish, purge, try_purge, wait_for_peers_word,
                           wait_for_seats, wait_for_standing)

BRIEF = {"cluster": {"lease": "2s", "etcd": {"timeout": "500ms"}}}


def start(make_cluster, nodes, **purge_settings):
    """A cluster whose nodes each have "old" for /a, which the origin has since changed."""
    cluster = make_cluster(nodes, zone={"sharding": "local"},
                           config={**BRIEF, "purge": purge_settings})
    publish(cluster.origin, "/a", "old")
    cache("/a", *cluster.nodes)
    publish(cluster.origin, "/a", "new")
    return cluster


def lose_etcd(lab, *nodes):
    for node in nodes:
        node.host.cut_off(*lab.etcd.hosts)


def test_hits_go_on_while_a_majority_is_left(make_cluster, lab):
    cluster = start(make_cluster, 3)
    a, b, c = cluster.nodes
    wait_for_seats(cluster)
    cluster.origin.route("/a", lambda request: request.respond(503))
    lab.etcd.kill()
    wait_for_peers_word(a, b, c)
    assert [cache("/a", node).text for node in (a, b, c)] == ["old"] * 3
    assert "on the word of its peers" in a.cli("status").stdout

    c.kill(), b.kill()
    wait_for_standing("revalidating", a)
    assert a.get("/a").status == 503

    # A node that starts now has no seat, but its journal makes it a witness.
    b.start()
    assert cache("/a", a).text == "old" and b.get("/a").status == 503
    assert gaps(a) == 0


def test_a_node_that_alone_has_lost_etcd_follows_the_log_through_its_peers(make_cluster, lab):
    cluster = start(make_cluster, 3)
    a, _, c = cluster.nodes
    wait_for_seats(cluster)
    lose_etcd(lab, c)
    wait_until(lambda: "c" not in a.members())
    rules = [{"url": f"http://localhost/{number}"} for number in range(3000)]
    assert a.control("POST", "/v1/purge", {"rules": rules}).status == 200
    assert purge(a, "/a", wait=True)["applied"] == ["a", "b"]
    assert c.get("/a").text == "new"
    assert cache("/a", c).text == "new" and gaps(c) == 0
    assert c.metric("ringside_cluster_joined") == 0


def test_a_minority_that_keeps_etcd_completes_no_purge_until_it_meets_the_majority(make_cluster,
                                                                                   lab):
    cluster = start(make_cluster, 3)
    a, b, c = cluster.nodes
    wait_for_seats(cluster)
    lose_etcd(lab, b, c)
    a.host.cut_off(b.host, c.host)
    wait_until(lambda: list(a.members()) == ["a"])
    refused = try_purge(a, "/a", wait=True, timeout=2)
    assert refused.status == 504 and "not yet applied by: *b *c" in refused.text
    assert [cache("/a", node).text for node in (b, c)] == ["old"] * 2

    b.host.heal()
    purge(a, "/a", wait=True, timeout=30)
    assert [node.get("/a").text for node in (c, b)] == ["new"] * 2


def test_a_seat_ends_with_a_stop_and_with_the_bound(make_cluster, lab):
    cluster = start(make_cluster, 2, max_outage="4s")
    a, b = cluster.nodes
    wait_for_seats(cluster)
    b.stop()
    assert f"{cluster.prefix}members/*b" not in lab.etcd.entries(cluster.prefix)
    wait_for_seats(cluster)
    lose_etcd(lab, a)
    wait_for_standing("revalidating", a)  # although it is a majority by itself
    assert a.get("/a").text == "new"


@pytest.mark.parametrize("is_stored", [True, False])
def test_requests_that_must_revalidate_share_the_next_fetch(make_cluster, lab, is_stored):
    cluster = start(make_cluster, 1, max_outage="0s")
    (a,), origin = cluster.nodes, cluster.origin
    path = "/a" if is_stored else "/b"
    gates = Gate(), Gate()
    versions = iter(zip(gates, ["second", "third"]))

    def answer(request):
        gate, text = next(versions)
        gate.hold()
        request.respond(200, {"Cache-Control": "max-age=600", "ETag": f'"{text}"'}, text)

    origin.route(path, answer)
    lose_etcd(lab, a)
    wait_for_standing("revalidating", a)
    first = a.client().start(path)
    gates[0].wait_reached()
    later = concurrently(lambda _: a.client().start(path), 12)
    a.wait_for_metric("ringside_fill_queued_total", at_least=12)
    gates[0].open()
    a.wait_for_metric("ringside_fill_joins_total", at_least=11)
    gates[1].open()
    assert first.text == "second" and {response.text for response in later} == {"third"}

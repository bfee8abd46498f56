"""Purges through etcd. Nodes serve locally unless a test says otherwise, so each has a copy."""
import shutil

from harness import Gate, concurrently, wait_until
from harness.cluster import merged
from harness.tiers import (cache, following, gaps, publish, purge, serving_feed, try_purge,
                           wait_for_standing)
from harness.upgrading import HeldUpgrade, start_replaceable

LOCAL = {"sharding": "local", "purge_from": "10.0.0.0/24"}
BRIEF = {"cluster": {"lease": "2s", "etcd": {"timeout": "500ms"}}}
LASTING = {"cluster": {"lease": "60s", "etcd": {"timeout": "500ms"}}}


def start(make_cluster, nodes, config=None, zone=LOCAL):
    """A cluster whose nodes each have "old" for /a, which the origin has since changed."""
    cluster = make_cluster(nodes, zone=zone, config=config)
    publish(cluster.origin, "/a", "old")
    cluster.origin.serve("/kept")
    cache("/a", *cluster.nodes), cache("/kept", *cluster.nodes)
    publish(cluster.origin, "/a", "new")
    return cluster


def has_kept_its_cache(cluster, node):
    sent = cluster.origin.bytes_sent("/kept")
    cache("/kept", node)
    return cluster.origin.bytes_sent("/kept") == sent and gaps(node) == 0


def test_a_purge_at_any_node_reaches_all_and_none_is_lost_among_many(make_cluster):
    cluster = start(make_cluster, 3)
    a, b, c = cluster.nodes
    result = a.cli("purge", "--wait", "http://localhost/a")
    assert sorted(result.stdout.split("applied by: ")[1].strip().split(", ")) == ["a", "b", "c"]
    assert [node.get("/a").text for node in (c, b, a)] == ["new"] * 3

    publish(cluster.origin, "/a", "newer")
    assert b.request("PURGE", "/a").status == 200 and b.get("/a").text == "newer"

    answers = concurrently(lambda n: purge(cluster.nodes[n % 3], f"/{n}")["sequence"], 60)
    assert len(set(answers)) == 60
    purge(c, "/last", wait=True)
    for node in cluster.nodes:
        assert node.metric("ringside_purges_total") >= 63 and has_kept_its_cache(cluster, node)


def test_a_fill_under_way_on_another_node_is_not_kept(make_cluster):
    cluster = make_cluster(2, zone=LOCAL)
    a, b = cluster.nodes
    cluster.origin.serve("/a", b"old", gate=(gate := Gate()))
    early = b.client().start("/a")
    gate.wait_reached()
    publish(cluster.origin, "/a", "new")
    purge(a, "/a", wait=True)
    gate.open()
    assert early.text == "old" and b.get("/a").text == "new"


def test_a_node_that_was_killed_catches_up_before_its_first_hit(make_cluster):
    cluster = start(make_cluster, 2, BRIEF)
    a, b = cluster.nodes
    b.restart()
    cache("/kept", b)
    b.kill()
    rules = [{"url": f"http://localhost/{number}"} for number in range(3000)]
    for _ in range(2):
        assert a.control("POST", "/v1/purge", {"rules": rules}).status == 200
    assert purge(a, "/a", wait=True)["applied"] == ["a"]
    assert b.start().get("/a").text == "new"
    assert has_kept_its_cache(cluster, b)


def test_a_node_that_is_cut_off_revalidates_by_the_time_the_wait_ends(make_cluster):
    cluster = start(make_cluster, 2, BRIEF)
    (a, b), origin = cluster.nodes, cluster.origin
    lenient = {"Cache-Control": "max-age=600, stale-while-revalidate=600, stale-if-error=600"}
    weak = {"ETag": 'W/"same"'}
    origin.serve("/weak", b"old", weak), origin.serve("/gone", b"old", lenient)
    cache("/weak", b), cache("/gone", b)
    origin.serve("/weak", b"new", weak)
    origin.route("/gone", lambda request: request.respond(503))

    cluster.partition(b)
    rules = [{"url": f"http://localhost{path}"} for path in ("/a", "/weak", "/gone")]
    answer = a.control("POST", "/v1/purge", {"rules": rules, "wait": True}).json()
    assert answer["applied"] == ["a"] and answer["lapsed"] in (["b"], [])
    assert (b.get("/a").text, b.get("/weak").text, b.get("/gone").status) == ("new", "new", 503)
    status = b.get("/kept").cache_status
    assert (status["fwd-status"], status["detail"]) == (304, "purges-unknown")

    refused = try_purge(b, "/a")
    assert refused.status == 503 and "nothing was purged" in refused.text
    assert b.request("PURGE", "/a").status == 503
    assert b.restart().get("/kept").cache_status["fwd-status"] == 304
    wait_for_standing("revalidating", b)
    b.host.heal()
    assert has_kept_its_cache(cluster, b) and b.get("/gone").status == 503


def test_the_operator_may_choose_staleness_up_to_a_bound(make_cluster):
    cluster = start(make_cluster, 1, BRIEF)
    patient = cluster.add_node(config={"purge": {"max_staleness": "1h"}})
    hasty = cluster.add_node(config={"purge": {"max_staleness": "500ms"}})
    cache("/kept", patient, hasty)
    cluster.partition(patient), cluster.partition(hasty)
    wait_for_standing("stale", patient)
    wait_for_standing("revalidating", hasty)
    assert patient.get("/kept").hit and not hasty.get("/kept").hit


def test_a_write_whose_answer_is_lost_is_reported_as_uncertain(make_cluster):
    cluster = make_cluster(1, config=LASTING)
    (a,) = cluster.nodes
    # Reads are small, so this lets the node see the head and then loses what it writes.
    a.host.nft("table inet large { chain leaving { type filter hook output priority 0; "
               "tcp dport 2379 meta length > 1300 drop; }; }")
    answer = try_purge(a, "/" + "x" * 4000)
    assert answer.status == 504 and "it is unknown whether etcd took" in answer.text


def test_an_old_copy_does_not_come_back_from_a_peer_or_parent_that_is_behind(make_cluster, lab):
    cluster = make_cluster(0, zone={"sharding": "relay"}, config=LASTING)
    host = lab.lan_host("a")
    a = cluster.add_node("a", serving_feed(f"{host.address}:9443"), host=host)
    b = cluster.add_node("b", {"admin": merged(a.config["admin"], {"listen": "127.0.0.1:0"})})
    zones = {"zones": {"site": {"hosts": "*", "origin": b.url("")}}}
    child = lab.lan_host("child").edge(None, {**zones, **following(f"{host.address}:9443")}).start()
    for asker in a, child:
        path = cluster.path_owned_by(b)
        publish(cluster.origin, path, "old")
        cache(path, b, asker)
        b.host.cut_off(*lab.etcd.hosts)
        publish(cluster.origin, path, "new")
        purge(asker, path)
        assert b.get(path).text == "old"
        wait_until(lambda: a.members()["b"]["purge_lag"])
        assert asker.get(path).text == "new"
        b.host.heal()
        wait_until(lambda: a.members()["b"]["purge_lag"] == 0)
    child.stop(), a.kill()


def test_a_parent_that_crashes_restarts_and_stops_still_answers_for_its_child(make_cluster, lab):
    cluster = start(make_cluster, 1, LASTING)
    host = lab.lan_host("b")
    feed = f"{host.address}:9443"
    b = cluster.add_node("b", serving_feed(feed, feed_lease="3s"), host=host)
    zones = {"zones": {"site": {"hosts": "*", "origin": cluster.origin.url}}}
    child = lab.lan_host("child").edge(None, {**zones, **following(feed)}).start()
    publish(cluster.origin, "/b", "old")
    cache("/b", child)
    publish(cluster.origin, "/b", "new")
    child.host.cut_off(host)
    b.kill()
    b.start().stop()
    purge(cluster["a"], "/b", wait=True)
    assert child.get("/b").text == "new"
    child.kill()


def test_a_parent_in_a_slow_upgrade_still_answers_for_its_children(make_cluster, lab):
    """The old process goes on granting leases, which the new one knows nothing of."""
    cluster = start(make_cluster, 1, LASTING)
    host = lab.lan_host("b")
    b = cluster.add_node("b", serving_feed(f"{host.address}:9443", feed_lease="1s"), host=host,
                         start=False)
    start_replaceable(b)
    cluster.wait_for_members()
    held = HeldUpgrade(b)

    result = cluster["a"].cli("purge", "--wait", "--timeout", "2", "http://localhost/b")

    assert held.finish().returncode == 0
    assert result.returncode == 1 and "not yet applied by" in result.stderr
    purge(cluster["a"], "/b", wait=True)


def test_the_log_is_trimmed_and_a_node_from_before_that_purges_everything(make_cluster, lab):
    cluster = start(make_cluster, 2, {"purge": {"history": 16}})
    a, b = cluster.nodes
    past = {"key": "Lw==", "revision": lab.etcd.revision()}
    assert lab.etcd.call("kv/range", past)
    b.stop()
    for number in range(40):
        purge(a, f"/{number}", wait=number % 8 == 0)
    assert 16 <= len(lab.etcd.entries(cluster.prefix + "purges/log/")) <= 20
    wait_until(lambda: not lab.etcd.leader().call("kv/range", past), "a compaction")
    assert cache("/a", b.start()).text == "new" and gaps(b) == 1
    assert has_kept_its_cache(cluster, a)


def test_a_restored_etcd_purges_even_nodes_that_never_saw_what_it_lost(make_cluster, lab, scratch):
    cluster = start(make_cluster, 3, LASTING)
    (away, witness, other), etcd = cluster.nodes, lab.etcd
    away.stop(), other.stop()
    etcd.kill()
    shutil.copytree(etcd.folder, scratch / "backup")
    etcd.start()
    wait_until(lambda: try_purge(witness, "/a").status == 200)
    lost = etcd.revision()

    witness.host.cut_off(*etcd.hosts)
    etcd.kill()
    shutil.rmtree(etcd.folder)
    shutil.copytree(scratch / "backup", etcd.folder)
    etcd.start()
    wait_for_standing("current", other.start())
    for number in range(10):
        purge(other, f"/{number}")
    while etcd.revision() <= lost:
        etcd.put("/padding", "")
    witness.host.heal()
    for node in witness, other:
        node.wait_for_metric("ringside_purge_gaps_total")
    assert [cache("/a", node).text for node in (witness, other, away.start())] == ["new"] * 3


def test_a_replaced_etcd_is_a_gap(make_cluster, lab):
    cluster = start(make_cluster, 2, BRIEF)
    a, b = cluster.nodes
    lab.etcd.replace()
    for node in a, b:
        node.wait_for_metric("ringside_purge_gaps_total")
        assert cache("/a", node).text == "new"
    publish(cluster.origin, "/a", "newer")
    purge(a, "/a", wait=True)
    assert b.get("/a").text == "newer"


def test_a_node_keeps_nothing_when_it_leaves_or_joins_a_cluster(make_cluster):
    cluster = start(make_cluster, 1)
    (a,) = cluster.nodes
    a.write_config(merged(a.config, {"cluster": None}))
    assert cache("/a", a.restart()).text == "new"
    publish(cluster.origin, "/a", "newer")
    a.write_config(a.config)
    assert cache("/a", a.restart()).text == "newer"

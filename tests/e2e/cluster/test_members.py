"""Nodes join and leave, and agree on the slots, whatever happens to etcd."""
import signal

import pytest

from harness import wait_until

SHORT_LEASE = {"cluster": {"lease": "2s"}}
REGISTRATIONS = "ringside_cluster_registrations_total"


def slots_seen_by(node):
    return {name: member["slots"] for name, member in node.members().items()}


def wait_for_slots(cluster, condition):
    for node in cluster.running:
        wait_until(lambda: condition(slots_seen_by(node)), lambda: slots_seen_by(node))


def test_nodes_agree_on_shares_that_follow_their_weights(make_cluster):
    cluster = make_cluster(2)
    a, b = cluster.nodes
    c = cluster.add_node(config={"cluster": {"weight": 200}})

    assert slots_seen_by(a) == slots_seen_by(b) == slots_seen_by(c)
    assert slots_seen_by(a) == pytest.approx({"a": 16384, "b": 16384, "c": 32768}, rel=0.05)
    path = cluster.path_owned_by(c, b)
    assert a.cli("cluster", "owners", f"http://localhost{path}").stdout.split()[2:6] == [
        "first", "c", "second", "b"]
    row = c.cli("cluster").stdout.splitlines()[-1].split()
    assert row[:2] == ["active", "200"] and row[4:6] == [f"{c.host.address}:7443", "c"]
    assert "3 members" in a.cli("status").stdout
    assert c.metric("ringside_cluster_slots") == slots_seen_by(a)["c"]

    c.config["cluster"]["weight"] = 100
    c.sighup(c.config)
    wait_for_slots(cluster, lambda slots: slots["c"] < 23000)


def test_a_node_gives_up_its_slots_when_it_drains_and_its_place_when_it_stops(make_cluster):
    cluster = make_cluster(2, config={"cluster": {"lease": "10m"}})
    a, b = cluster.nodes

    b.cli("drain")
    wait_for_slots(cluster, lambda slots: slots == {"a": 65536, "b": 0})
    assert a.members()["b"]["state"] == "draining"
    b.cli("resume")
    wait_for_slots(cluster, lambda slots: slots["b"])
    b.stop()
    cluster.wait_for_members([a])


def test_a_name_is_refused_to_a_second_node_but_not_to_its_own_after_a_crash(make_cluster):
    cluster = make_cluster(1, config={"cluster": {"lease": "10m", "etcd": {"timeout": "20s"}}})
    a = cluster["a"]

    refusal = cluster.add_node("a", start=False).fail_to_start()
    assert refusal.count(f'the node at {a.host.address}:7443 has the name "a" too') == 1
    a.kill()
    a.start()
    cluster.wait_for_members()


def test_a_node_that_is_cut_off_knows_it_before_the_others_drop_it(make_cluster):
    cluster = make_cluster(2, config=SHORT_LEASE)
    cluster.origin.serve("/*")
    a, b = cluster.nodes
    path, registrations = cluster.path_owned_by(b), b.metric(REGISTRATIONS)

    b.host.cut_off(*cluster.etcd.hosts)
    cluster.wait_for_members([a])
    assert b.metric("ringside_cluster_joined") == 0
    assert "not joined: " in b.cli("status").stdout
    assert b.get(path).body == b"hello"

    b.host.heal()
    cluster.wait_for_members()
    assert b.metric(REGISTRATIONS) > registrations


def test_nodes_follow_changes_when_etcds_leader_is_killed(make_cluster):
    cluster = make_cluster(2)

    cluster.etcd.kill_leader()
    cluster.add_node()

    assert set(cluster["a"].members()) == {"a", "b", "c"}


@pytest.mark.parametrize("fault", ["frozen", "without a quorum"])
def test_a_watch_leaves_an_endpoint_that_stays_connected_but_is(make_cluster, fault):
    etcd = {"timeout": "1s"}
    cluster = make_cluster(0, config={"cluster": {"lease": "10m", "etcd": etcd}})
    first, *others = sorted(cluster.etcd.members, key=lambda member, leader=cluster.etcd.leader():
                            member is leader)
    a = cluster.add_node(config={"cluster": {"etcd": {
        "endpoints": [member.url for member in [first, *others]]}}})
    try:
        if fault == "frozen":
            first.process.send_signal(signal.SIGSTOP)
        else:
            first.host.cut_off(*(member.host for member in others))
        cluster.add_node(config={"cluster": {"etcd": {"endpoints": others[0].url}}})
    finally:
        first.process.send_signal(signal.SIGCONT)

    assert set(a.members()) == {"a", "b"}
    assert a.metric("ringside_etcd_endpoint_failures_total") > 0


def test_nodes_serve_without_etcd_and_find_each_other_in_a_new_one(make_cluster):
    cluster = make_cluster(1, config=SHORT_LEASE)
    cluster.origin.serve("/a")

    cluster.etcd.kill()
    b = cluster.add_node(wait=False)
    assert b.get("/a").body == b"hello"
    assert "etcd at https://" in b.view()["problem"]

    cluster.etcd.replace()
    cluster.wait_for_members()


def test_records_that_are_damaged_or_newer_get_no_slots(make_cluster):
    cluster = make_cluster(1)
    key = f"{cluster.prefix}members/"
    good = cluster.etcd.entries(key)[key + "a"]["value"]
    for name, record in {"junk": b"\xff", "Bad Name": good, "": good,
                         "newer": good.replace(b'"version":1', b'"version":2'),
                         "weightless": good.replace(b'"weight":100', b'"weight":0')}.items():
        cluster.etcd.put(key + name, record)

    cluster.add_node()

    assert set(cluster["a"].members()) == {"a", "b"}
    cluster["a"].wait_for_log("ignoring members/")

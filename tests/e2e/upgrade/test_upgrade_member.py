"""`ringside upgrade` on a member of a cluster."""
import pytest

from harness import KIB, MIB, Seeded, wait_until
from harness.cluster import merged
from harness.tiers import wait_for_seats
from harness.upgrading import (HeldUpgrade, repeating, serving_pid, start_replaceable, upgrade,
                               wait_for_formers)

pytestmark = pytest.mark.cluster


def purge(node, path):
    result = node.cli("purge", "--wait", f"http://localhost{path}")
    assert result.returncode == 0, result.stderr


def test_a_member_keeps_its_place_its_hits_and_the_purge_guarantee(make_cluster):
    cluster = make_cluster(1, config={"client_timeouts": {"head": "1m"},
                                      "cluster": {"lease": "20s"}})
    origin, peer, node = cluster.origin, cluster["a"], cluster.add_node(start=False)
    start_replaceable(node)
    cluster.wait_for_members()
    kept, purged, film = (cluster.path_owned_by(node) for _ in range(3))
    origin.serve(kept), origin.serve(purged), origin.serve(film, Seeded(12 * MIB))
    for path in kept, purged, film:
        peer.get(path)
    download = peer.client(receive_buffer=16 * KIB).open(film)

    with repeating(lambda: peer.get(kept), lambda: node.get(kept)):
        upgrade(node)
    assert origin.count(kept) == 1
    download.check(Seeded(12 * MIB))
    download.close()

    # The new process reports this purge, while the old one, which lacks it, does the serving.
    for count, kill in (2, True), (3, False):
        wait_until(lambda: node.get(purged).hit)
        held = HeldUpgrade(node)
        purge(peer, purged)
        assert not node.get(purged).hit and origin.count(purged) >= count
        assert held.finish(kill).returncode == kill
    wait_until(lambda: node.get(purged).hit)
    purge(node, purged)
    assert not node.get(purged).hit

    wait_for_formers(node)
    assert peer.members()["b"]["state"] == "active" and "has left" not in "".join(peer.log)
    assert "".join(node.log).count("joined the cluster") == 1

    pid = serving_pid(node)
    node.write_config(merged(node.config, {"cluster": {"etcd": {
        "endpoints": [f"https://{node.host.address}:1"], "timeout": "200ms"}}}))
    assert "cannot follow the purges of etcd" in node.cli("upgrade").stderr
    assert serving_pid(node) == pid and "has left" not in "".join(peer.log)
    wait_until(lambda: node.get(kept).hit)

    assert peer.cli("drain").stderr == ""
    wait_until(lambda: node.members()["a"]["state"] == "draining")
    assert "warning: no other node of this site" in node.cli("drain").stderr
    node.stop()
    cluster.wait_for_members()


def test_record_and_seat_change_leases_only_once_an_upgrade_has_succeeded(make_cluster):
    """They make purges wait for the running process, which would not notice their loss at once."""
    def leases():
        entries = cluster.etcd.entries(cluster.prefix)
        return [entries.get(f"{cluster.prefix}members/{key}", {}).get("lease")
                for key in ("b", "*b")]

    def configure(max_outage):
        node.write_config(merged(config, {"cluster": {"lease": "15s"},
                                          "purge": {"max_outage": max_outage}}))

    cluster = make_cluster(1, config={"cluster": {"lease": "60s"}})
    node = cluster.add_node(start=False)
    start_replaceable(node)
    wait_for_seats(cluster)
    config, before = node.config, leases()
    configure("0s")
    held = HeldUpgrade(node)
    meanwhile = leases()
    assert held.finish(kill=True).returncode == 1
    assert meanwhile == leases() == before

    configure("10m")
    upgrade(node)
    wait_until(lambda: not {None, *before} & set(leases()))
    assert [cluster.etcd.call("lease/timetolive", {"ID": lease})["grantedTTL"]
            for lease in leases()] == ["15", "600"]
    wait_for_seats(cluster)
    purge(cluster["a"], "/a")
    assert "has left" not in "".join(cluster["a"].log)

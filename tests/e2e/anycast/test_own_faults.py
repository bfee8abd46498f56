"""A node's own faults take its route from the router, and only its route."""
import itertools
import signal

import pytest

from harness import MIB, wait_until
from harness.anycast import (HEALTH, PREFIX, PREFIX6, SERVICE, SERVICE6, AnycastSite, frozen,
                             one_worker_frozen)
from harness.cluster import merged
from harness.disks import FuseDisk

pytestmark = pytest.mark.anycast


@pytest.fixture(scope="module")
def site():
    with AnycastSite() as site:
        site.origin.serve("/page")
        yield site


@pytest.fixture
def node(site):
    """The node that suffers. Its route must return afterwards."""
    yield site.nodes[0]
    site.wait_for_all()


def expect_gone(site, node):
    site.router.wait_for(node, "withdrawn")
    others = {other.host.address for other in site.nodes if other is not node}
    wait_until(lambda: site.router.next_hops() == others, "the router's kernel to follow")
    assert site.get("/ready", headers=HEALTH).status == 200


def expect_member(site, node, state):
    wait_until(lambda: site.nodes[1].members().get(node.name, {}).get("state") == state, state)


def test_healthy_nodes_announce_the_service_prefixes_and_nothing_else(site):
    assert {line.split()[0] for line in site.router.ask("show route").splitlines()
            if "/" in line.split(" ")[0]} == {PREFIX, PREFIX6}
    for route in site.router.routes().values():
        assert (route["as_path"], route["community"], route["large_community"]) == (
            "65001", "(65001,7)", "(65001, 1, 2)")
    wait_until(lambda: len(site.router.next_hops()) == 3, "three paths")
    assert [site.get("/page", address).status for address in (SERVICE, SERVICE6)] == [200, 200]

    node = site.nodes[0]
    node.announcer.wait_for("announced")
    assert "route announced: the node is healthy" in node.cli("status").stdout
    assert node.metric("ringside_route_state", {"state": "announced"}) == 1


def test_a_killed_daemon(site, node):
    node.kill()
    expect_gone(site, node)
    node.start()
    node.wait_for_metric("ringside_route_withdrawals_total")


def test_a_stopped_daemon(site, node):
    with frozen(node.process):
        expect_gone(site, node)


def test_one_hung_worker_among_several(site, node):
    with one_worker_frozen(node):
        expect_gone(site, node)
        node.announcer.wait_for("withdrawn", "a worker is hung")
        expect_member(site, node, "draining")
    expect_member(site, node, "active")


def test_a_tls_listener_that_cannot_be_reached(site, node):
    node.host.nft("table inet fault { chain in { type filter hook input priority 0; "
                  "tcp dport 443 reject with tcp reset; }; }")
    expect_gone(site, node)
    node.announcer.wait_for("withdrawn", "the probe of https://0.0.0.0:443 failed")
    node.host.nft("delete table inet fault")


def test_the_loss_of_all_disks(site, node, scratch):
    def failed():
        path = f"{folder}{next(numbers)}"
        node.control("PUT", f"/v1/put?url=http://localhost{path}", b"written at once")
        return not node.metric("ringside_disk_up")

    folder, numbers = site.cluster.path_owned_by(node, file=""), itertools.count()
    usual = node.store
    with FuseDisk(scratch, 64 * MIB) as disk:
        node.kill()
        node.store, node.arguments = [disk.path], ["--state", node.folder / "state"]
        node.start()
        site.router.wait_for(node, "announced")
        with disk.doing("fail"):
            wait_until(failed, "the disk to be taken out")
            expect_gone(site, node)
            node.announcer.wait_for("withdrawn", "no disk is usable")
            expect_member(site, node, "draining")
            assert node.get("/ready", HEALTH).status == 503
            assert node.get("/live", HEALTH).status == 200
        assert node.cli("readmit", disk.path).returncode == 0
        site.router.wait_for(node, "announced")
        node.kill()
    node.store, node.arguments = usual, []
    node.start()


def test_a_node_is_not_announced_until_it_has_caught_up_on_purges(site, node):
    node.kill()
    node.write_config(merged(node.config, {"cluster": {"etcd": {"timeout": "1m"}}}))
    with frozen(site.etcd.members[0].process):
        node.start().announcer.wait_for("withdrawn", "catching up on purges")
        expect_gone(site, node)
    node.write_config(node.config)


def test_a_killed_announcer(site, node):
    node.announcer.kill()
    expect_gone(site, node)
    node.announcer.start()


def test_a_hung_announcer_without_systemd(site, node):
    node.announcer.process.send_signal(signal.SIGSTOP)
    expect_gone(site, node)
    assert node.announcer.process.wait() == -signal.SIGKILL
    node.announcer.wait_for("withdrawn", "the announcer is not running")
    assert node.metric("ringside_announcer_silent") == 1
    node.announcer.start()

"""Members that die, or whose files disagree, cost the clients of a steering site nothing."""
import pytest
import yaml

from harness import wait_until
from harness.anycast import HEALTH, frozen
from harness.cluster import merged
from harness.steering import Downloads, open_site, routed_lab
from harness.xdp import (CLIENT, SERVICE, SERVICE6, SERVICES, counted, fetch, reboot, send_syn,
                         steered_members, wait_for_owners, without_power, xdp_status)

pytestmark = [pytest.mark.kernel, pytest.mark.time_limit(180)]


@pytest.fixture(scope="module")
def lab():
    with routed_lab() as lab:
        yield lab


def expect_service(lab, services=SERVICES):
    assert {fetch(lab.client, service).status for service in services * 15} == {200}


def test_members_notice_a_power_loss_a_freeze_and_a_drain_without_etcd(lab):
    def expect_left_to(others, node, state):
        site.route(*others)
        for other in others:
            wait_until(lambda: steered_members(other)[node.name]["state"] == state, state)
        wait_for_owners(others, others)
        assert node.name in others[0].members()
        expect_service(lab)

    with open_site(lab, config={"cluster": {"lease": "10m"}}) as site, \
            Downloads(lab.client) as downloads:
        a, b, c = site.nodes
        downloads.start(20)
        lab.etcd.kill()

        with without_power(lab, c.host):
            expect_left_to([a, b], c, "silent")
            assert "c is silent, and gets no new flows" in a.cli("status").stdout
            a.wait_for_log("peer c is marked off: its heartbeats have stopped")
        with frozen(b.process):
            expect_left_to([a, c], b, "silent")
        assert a.control("POST", "/v1/drain").status == 200
        expect_left_to([b, c], a, "draining")

        # Those that were taken for dead have kept their connections.
        downloads.finish()


@pytest.fixture(scope="class")
def site(lab):
    """b has another tunnel port, and c another IPv6 address. Their zone is published."""
    nodes = [{}, {"kernel": {"tunnel_port": 7999}}, {"service_addresses": [SERVICE, "2001:db8::2"]}]
    config = {"zones": None, "state_directory": "state", "kernel": {"heartbeat_timeout": "10m"}}
    with open_site(lab, config=config, nodes=nodes) as site:
        site.zone = {"hosts": ["*"], "origin": site.cluster.origin.url}
        a = site.nodes[0]
        (a.folder / "zones.yaml").write_text(yaml.safe_dump({"zones": {"site": site.zone}}))
        assert a.cli("zone", "apply", a.folder / "zones.yaml").returncode == 0
        for node in site.nodes:
            wait_until(lambda: {each["state"] for each in steered_members(node).values()}
                       == {"active"}, lambda: xdp_status(node))
        site.wait_for_owners(*site.nodes)
        yield site


class TestMembersThatDiffer:
    def test_another_tunnel_port_or_service_address_harms_no_client(self, lab, site):
        a, b, c = site.nodes
        for entry in site.nodes:
            site.route(entry)
            expect_service(lab)
        assert all(counted(node, "listener") for node in site.nodes)
        wait_until(lambda: counted(b, "probe") > 10, "heartbeats on the other port")
        assert site.counted("tunnel_payload") == 0

        assert [line for line in a.cli("cluster").stdout.splitlines() if "difference" in line] == [
            "difference: b has the tunnel_port 7999, and a has 7471",
            f"difference: c lacks the service address [{SERVICE6}]:80, which a has",
            "difference: c has the service address [2001:db8::2]:80, which a lacks"]
        assert "b has the tunnel_port 7999" in c.cli("status").stdout
        assert b.metric("ringside_cluster_differences") == 3

    def test_a_node_whose_file_hides_a_published_zone_stands_back(self, lab, site):
        def is_ready():
            with b.host.client((b.host.address, 80)) as client:
                return client.get("/ready", HEALTH).status == 200

        a, b, c = site.nodes
        site.route(a, b, c)
        b.sighup(merged(b.config, {"zones": {"site": {"hosts": "other.test",
                                                      "origin": "http://127.0.0.1:1"}}}))
        site.wait_for_owners(a, c)
        for node in a, c:
            wait_until(lambda: node.members()["b"]["slots"] == 0, "b to give its slots up")
        expect_service(lab)
        assert not is_ready()
        assert 'difference: b hides the published zone "site"' in a.cli("cluster").stdout

        # A copy of the published zone is no difference.
        b.sighup(merged(b.config, {"zones": {"site": site.zone}}))
        wait_until(is_ready)
        wait_until(lambda: "hides" not in a.cli("cluster").stdout)

    def test_a_block_holds_on_every_member_and_through_a_reboot_without_etcd(self, lab, site):
        def wait_for_list(node, *networks):
            wait_until(lambda: sorted(xdp_status(node)["blocked"]) == sorted(networks),
                       lambda: xdp_status(node))

        a, b, c = site.nodes
        network, own, missed = f"{CLIENT}/32", "203.0.113.0/24", "2001:db8:bad::/48"
        assert a.cli("block", "--cluster", CLIENT).stdout == \
            f"blocked {network} on the whole cluster\n"
        assert a.cli("block", "--cluster", missed).returncode == 0
        assert c.cli("block", own).returncode == c.cli("block", network).returncode == 0
        wait_for_list(b, network, missed)
        wait_for_list(c, network, missed, own)
        assert f"blocks {network}, as the whole cluster does" in b.cli("status").stdout
        assert "add --cluster" in b.cli("unblock", network).stderr
        assert "no such entry" in b.cli("unblock", "--cluster", own).stderr

        c.host.cut_off(*lab.etcd.hosts)
        assert b.cli("unblock", "--cluster", missed).returncode == 0
        reboot(c, c.config["kernel"]["pin_directory"])
        wait_for_list(c, network, missed, own)
        for entry in b, c:
            site.route(entry)
            send_syn(lab.client, SERVICE)
            wait_until(lambda: counted(entry, "blocked"))

        c.host.heal()
        assert b.cli("unblock", "--cluster", network).returncode == 0
        wait_for_list(a)
        wait_until(lambda: not xdp_status(c)["blocked_by_cluster"])
        wait_for_list(c, network, own)

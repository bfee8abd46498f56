"""The announcer on one node: hooks, flapping, BFD, and the configuration that it prints."""
import re
import socket
import subprocess
from pathlib import Path

import pytest
import yaml

from harness import ringside, tool, wait_until
from harness.anycast import HEALTH, SERVICE, TEST_TIMES, AnycastSite, Announcer, Bird, frozen
from harness.network import Network

pytestmark = pytest.mark.anycast

ZONES = {"zones": {"site": {"hosts": ["*"], "origin": "http://127.0.0.1:1"}}}
PORT_RANGE = "/proc/sys/net/ipv4/ip_local_port_range"
RECORD = 'echo "$1|$RINGSIDE_ROUTE|$RINGSIDE_PREFIXES|$RINGSIDE_REASON" >>"$0"'


@pytest.fixture
def make_node():
    """A single node with its announcer, not started."""
    def make(**anycast):
        host = network.host("node")
        host.configure("lo", "10.0.0.1/32")
        edge = host.edge(None, {**ZONES, "service_addresses": [SERVICE],
                                "anycast": {**TEST_TIMES, **anycast}}, store="32M")
        edge.announcer = Announcer(edge)
        network.callback(lambda: edge.process and edge.kill())
        return edge

    with Network() as network:
        yield make


def devices(node):
    return {name for name in ("up", "low", "leave") if f"ringside-{name}:" in node.host.ip("link")}


def test_hooks_hear_of_each_change_and_no_shell_reads_their_words(make_node, scratch):
    def lines(count):
        wait_until(lambda: len(record.read_text().splitlines()) >= count, "a hook")
        return record.read_text().splitlines()

    record = scratch / "record"
    record.touch()
    node = make_node(converge="10m", hooks={
        event: ["/bin/sh", "-c", RECORD, record, f"$({event}); *"]
        for event in ("announce", "degrade", "withdraw")})
    node.announcer.start()
    assert lines(1) == ["$(withdraw); *|withdrawn|192.0.2.1/32|the announcer has just started"]
    node.start()
    assert lines(2)[1] == "$(announce); *|announced|192.0.2.1/32|the node is healthy"
    node.cli("drain", "--no-wait")
    assert lines(3)[2] == "$(degrade); *|leaving|192.0.2.1/32|the node is draining"
    node.kill()
    assert lines(4)[3].startswith("$(withdraw); *|withdrawn|")


def children(process):
    return Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()


def test_a_hung_hook_blocks_nothing_and_holds_no_route(make_node):
    hang = [tool("sleep"), "600"]
    node = make_node(hooks={"announce": hang, "withdraw": hang, "timeout": "1m"}).start()
    node.announcer.start().wait_for("announced")
    wait_until(lambda: len(children(node.announcer.process)) == 1, "the first hook's end")
    assert devices(node) == {"up"}
    node.announcer.kill()
    wait_until(lambda: not devices(node), "the device to go")


def test_a_hook_is_killed_when_its_time_is_up(make_node):
    node = make_node(hooks={"announce": [tool("sleep"), "600"], "timeout": "100ms"}).start()
    node.announcer.start().wait_for("announced")
    wait_until(lambda: not children(node.announcer.process), "the hook's end")


def test_a_crash_is_noticed_between_probes(make_node):
    node = make_node(probe={"interval": "1m", "rise": 1, "timeout": "20s"}).start()
    node.announcer.start()
    wait_until(lambda: devices(node) == {"up"}, "the route")
    node.kill()
    wait_until(lambda: not devices(node), "the route to go")


def test_a_daemon_that_crashes_in_a_loop_does_not_flap_the_route(make_node):
    node = make_node(hold_down="1h", max_hold_down="1h").start()
    node.announcer.start().wait_for("announced")
    for _ in range(3):
        node.kill()
        node.start().announcer.wait_for("withdrawn", "held down for 3600 s")
        assert not devices(node)
    assert node.metric("ringside_route_withdrawals_total") == 1


def test_busy_workers_lower_the_preference_of_a_single_node(make_node):
    def is_degraded_by_more_work():
        for _ in range(10):
            node.get("/live", HEALTH, protocol="tls")
        return devices(node) == {"low"}

    node = make_node(overload={"load": 1, "after": "0s"}).start()
    node.announcer.start()
    wait_until(is_degraded_by_more_work, "the overload")


def test_systemd_hears_that_it_is_ready_and_alive(make_node, scratch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(scratch / "notify"))
        manager.settimeout(30)
        make_node().announcer.start(NOTIFY_SOCKET=str(scratch / "notify"))
        assert [manager.recv(300) for _ in range(3)] == [
            b"STATUS=withdrawn: the announcer has just started", b"READY=1", b"WATCHDOG=1"]


def test_a_second_announcer_is_refused(make_node):
    node = make_node().start()
    node.announcer.start().wait_for("announced")
    with node.host.entered():
        second = ringside("announce", "--config", node.config_path, "--control", node.control_path)
    assert second.returncode == 1 and "stop the announcer that is running" in second.stderr
    assert devices(node) == {"up"}


def wait_for_sessions(node, bgp, bfd):
    wait_until(lambda: [(each["bgp"], each["bfd"]) for each in node.announcer.route()["neighbors"]]
               == [(bgp, bfd)] * 2, node.announcer.route)


class TestWithBfd:
    @pytest.fixture(scope="class")
    def site(self):
        with AnycastSite(1, {**TEST_TIMES, "bgp_hold_time": "1h"}, bfd=True) as site:
            yield site

    @pytest.fixture
    def node(self, site):
        wait_until(lambda: site.router.ask("show bfd sessions").count(" Up ") == 2, "BFD")
        wait_for_sessions(site.nodes[0], "established", "up")
        return site.nodes[0]

    def test_bird_sends_from_high_ports_and_listens_on_its_own_addresses(self, node):
        lines = node.host.run(tool("ss"), "-Hlntup").splitlines()
        bound = [re.match(r"\[?([^]%]+).*:(\d+)$", line.split()[4]).groups()
                 for line in lines if '"bird"' in line]
        assert {address for address, _ in bound} == {node.host.address, node.host.address6}
        ports = sorted(int(port) for _, port in bound)
        assert ports[:4] == [179, 179, 3784, 3784] and len(ports) == 6 and ports[4] >= 49152
        assert node.host.run("cat", PORT_RANGE).split() == ["49152", "65535"]

    def test_status_and_metrics_follow_the_death_of_bird(self, site, node):
        def sessions_up():
            return [node.metric(f"ringside_{kind}_session_up", {"neighbor": router})
                    for kind in ("bgp", "bfd")]

        router = site.router.host.address
        assert f"neighbor {router}: BGP established, BFD up" in node.cli("status").stdout
        assert sessions_up() == [1, 1]

        node.bird.process.kill()
        wait_for_sessions(node, "down", "down")
        status = node.cli("status").stdout
        assert "route withdrawn: no BGP session is established" in status
        assert f"BIRD does not answer on {node.bird.socket}" in status
        assert sessions_up() == [0, 0]
        assert node.metric("ringside_route_state", {"state": "announced"}) == 0

        node.bird.start()
        node.announcer.wait_for("announced")

    def test_bfd_takes_the_route_of_a_node_that_falls_silent(self, site, node):
        with frozen(node.bird.process):
            site.router.wait_for(node, "withdrawn")
            node.announcer.wait_for("withdrawn", "no BGP session")
            assert node.announcer.route()["bird_problem"].endswith("it hangs")


def test_bird_keeps_off_a_service_address_and_takes_new_ports_for_bfd(make_node):
    """BIRD runs first, with low ports. The service address is the host's lowest."""
    def bfd_ports():
        lines = node.host.run(tool("ss"), "-Hlnu").splitlines()
        return {int(line.split()[3].rpartition(":")[2]) for line in lines} - {3784}

    node = make_node()
    node.host.sysctl("net.ipv4.ip_local_port_range", "20000 30000")
    node.host.ip("link add eth0 type veth peer name far", "link set far up",
                 "address del 10.0.0.1/32 dev lo", f"address add {SERVICE} dev lo")
    node.host.configure("eth0", "203.0.113.7/24")
    bird = Bird(node.host)
    anycast = {"asn": 65001, "bird_socket": bird.socket,
               "neighbors": [{"address": "203.0.113.1", "asn": 65000, "bfd": True}]}

    def print_bird(**keys):
        node.write_config({**ZONES, "service_addresses": SERVICE, "anycast": {**anycast, **keys}})
        with node.host.entered():
            return ringside("announce", "--config", node.config_path, "--print-bird")

    assert "router_id is a service address" in print_bird(router_id=SERVICE).stderr
    assert 'neighbor 10.9.0.1 a "source"' in print_bird(
        neighbors=[{"address": "10.9.0.1", "asn": 1, "multihop": 2}]).stderr
    bird.start(print_bird().stdout)
    assert "Router ID is 203.0.113.7" in bird.ask("show status")
    assert max(wait_until(bfd_ports)) <= 30000

    node.announcer.start()
    wait_until(lambda: min(bfd_ports(), default=0) >= 49152, bfd_ports)


def test_bird_takes_every_kind_of_neighbor(scratch):
    (scratch / "password").write_text("from a file\n")
    (scratch / "node.yaml").write_text(yaml.safe_dump({
        **ZONES, "service_addresses": [SERVICE, "2001:db8::1"],
        "anycast": {"asn": 4200000000, "router_id": "10.0.0.1", "prepend": 0, "neighbors": [
            {"address": "10.0.0.2", "asn": 4200000000, "password": {"file": "password"}},
            {"address": "10.9.0.1", "asn": 1, "multihop": 2, "source": "10.0.0.1", "bfd": True},
            {"address": "fe80::1", "asn": 65000, "interface": "eth0.7"}]}}))
    printed = ringside("announce", "--config", scratch / "node.yaml", "--print-bird").stdout
    assert 'password "from a file";' in printed and "route 2001:db8::1/128 " in printed
    (scratch / "bird.conf").write_text(printed)
    subprocess.run([tool("bird"), "-p", "-d", "-c", scratch / "bird.conf"], check=True)

"""One node with XDP on a veth, and a client at the other end."""
import re
import shlex
import socket
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest

from harness import ROOT, ringside, tool, wait_until
from harness.network import Network
from harness.upgrading import HeldUpgrade, start_replaceable
from harness.xdp import (CLIENT, CLIENT6, LISTENERS, SERVICE, SERVICE6, SERVICES, add_client,
                         add_services, attached, bpf_file_system, counted, fetch, lone_member,
                         new_socket, reboot, send_syn, xdp_status)

pytestmark = pytest.mark.kernel

MANUAL = (ROOT / "docs/kernel.md").read_text()


@pytest.fixture
def site():
    with Network() as network:
        mount = network.enter_context(bpf_file_system())
        host = network.host("node")
        client = add_client(network, host, "eth0")
        add_services(host)
        origin = client.origin()
        origin.serve("/a")

        def config(**keys):
            return {"service_addresses": SERVICES, "user": "nobody",
                    "kernel": {"interfaces": "eth0", "pin_directory": mount / "node", **keys}}

        def edge(**keys):
            return host.edge(origin, config(**keys), store=["ram:16M"], **LISTENERS,
                             environment={"LIBXDP_BPFFS": str(mount)})

        def detach():
            with host.entered():
                return ringside("detach", "--pin-directory", mount / "node")

        yield SimpleNamespace(host=host, client=client, pins=mount / "node", config=config,
                              edge=edge, detach=detach)


def assert_dropped(site, edge, reason, address=SERVICE):
    before = counted(edge, reason)
    send_syn(site.client, address)
    wait_until(lambda: counted(edge, reason) > before)


@pytest.mark.parametrize("service, network", [(SERVICE, f"{CLIENT}/31"),
                                              (SERVICE6, f"{CLIENT6}/127")])
def test_a_daemon_without_root_blocks_a_network_from_the_service_only(site, service, network):
    edge = site.edge().start()
    assert "Uid:\t0\t" not in Path(f"/proc/{edge.pid}/status").read_text()
    assert fetch(site.client, service).status == 200

    assert edge.cli("block", network).stdout == f"blocked {network}\n"
    assert f"blocks {network}" in edge.cli("status").stdout
    assert_dropped(site, edge, "blocked", service)
    with new_socket(site.host, service) as ssh, new_socket(site.client, service) as visitor:
        ssh.bind((service, 22))
        ssh.listen()
        visitor.connect((service, 22))

    assert edge.cli("unblock", network).returncode == 0
    assert fetch(site.client, service).status == 200
    assert "no such entry" in edge.cli("unblock", network).stderr
    assert "is not a network" in edge.cli("block", "example.com").stderr


def test_the_block_list_survives_a_reboot_or_says_that_it_will_not(site):
    edge = site.edge().start()
    assert "no state directory" in edge.cli("block", "203.0.113.0/24").stderr
    edge.write_config({**site.config(), "state_directory": "state"})
    edge.restart()
    assert edge.cli("block", CLIENT).stderr == ""
    for action in ["block", "unblock"] * 60:
        assert edge.control("POST", f"/v1/{action}", {"network": "203.0.113.0/25"}).status == 200
    saved = edge.folder / "state/blocked"
    assert len(saved.read_text().splitlines()) < 100
    with saved.open("a") as file:
        file.write("10.0.0.0/8")  # cut short by the power loss

    reboot(edge, site.pins)

    assert sorted(xdp_status(edge)["blocked"]) == [f"{CLIENT}/32", "203.0.113.0/24"]
    assert_dropped(site, edge, "blocked")
    edge.wait_for_log("ignoring 1 line")


def test_blocks_made_during_an_upgrade_reach_the_new_process(site):
    edge = site.edge()
    edge.write_config({**site.config(), "state_directory": "state"})
    start_replaceable(edge).cli("block", "203.0.113.0/24")
    held = HeldUpgrade(edge)
    assert edge.cli("block", CLIENT).returncode == 0
    assert edge.cli("unblock", "203.0.113.0/24").returncode == 0
    assert held.finish().returncode == 0

    # So many changes have the file written anew, from what the new process knows.
    for action in ["block", "unblock"] * 60:
        assert edge.control("POST", f"/v1/{action}", {"network": "192.0.2.0/25"}).status == 200
    reboot(edge, site.pins)

    assert xdp_status(edge)["blocked"] == [f"{CLIENT}/32"]


def test_generic_mode_says_why_and_keeps_ports_from_merging_packets(site):
    """A bridge stands in for a bond, which the guest's tests have."""
    def set_gro():
        site.host.run(tool("ethtool"), "-K", "port", "gro", "on")

    site.host.ip("link add both type bridge", "link add port master both type veth peer name far")
    site.host.configure("both", "10.7.0.1/24")
    set_gro()
    edge = site.edge()
    edge.write_config({**site.config(interfaces="both"), "cluster": lone_member("10.7.0.1")})
    edge.start().wait_for_log("XDP on both falls back to the slower generic mode: .*native")
    assert "generic-receive-offload: off" in site.host.run(tool("ethtool"), "-k", "port")
    assert "both fell back to generic mode: " in edge.cli("status").stdout
    assert "merges" not in edge.cli("status").stdout
    set_gro()
    assert "run 'ethtool -K port gro off'" in edge.cli("status").stdout


def test_syns_beyond_the_burst_are_dropped(site):
    edge = site.edge(syn_rate=1, syn_burst=5).start()
    assert fetch(site.client, SERVICE).status == 200
    for _ in range(100):
        send_syn(site.client, SERVICE)
    edge.wait_for_metric("ringside_xdp_packets_total", {"verdict": "drop", "reason": "syn_limit"})


def test_every_bpftool_command_of_the_manual_works(site):
    edge = site.edge().start()
    assert fetch(site.client, SERVICE).status == 200
    printed = ""
    for line in re.findall(r"^bpftool (.*)", MANUAL, re.M):
        words = shlex.split(line.replace("/sys/fs/bpf/ringside", str(site.pins)))
        printed += site.host.run(tool("bpftool"), *words)
        if "update" in words:
            assert xdp_status(edge)["blocked"] == ["198.51.100.0/24"]
            assert "blocks 198.51.100.0/24" in edge.cli("status").stdout
            assert_dropped(site, edge, "blocked")
    assert fetch(site.client, SERVICE).status == 200
    for text in ["driver id", "ringside_xdp", '"syn_limit"', '"port": 80', '"candidates"',
                 '"prefix_length": 24']:
        assert text in printed


def test_the_manual_lists_every_reason_and_pin(site):
    metrics = site.edge().start().control("GET", "/v1/metrics").text
    assert re.findall(r'xdp_packets_total\{verdict="(\w+)",reason="(\w+)"', metrics) == \
        re.findall(r"^\| (pass|forward|reply|drop) \| `(\w+)` \|", MANUAL, re.M)
    for pin in site.pins.iterdir():
        assert "`" + re.sub(r"_\d+$", "_N", pin.name) + "`" in MANUAL


@pytest.mark.parametrize("mode", ["native", "generic"])
def test_a_restart_keeps_the_maps_and_lets_nothing_slip_through(site, mode):
    edge = site.edge(xdp_mode=mode).start()
    assert xdp_status(edge)["interfaces"][0]["mode"] == mode
    assert fetch(site.client, SERVICE).status == 200
    edge.cli("block", CLIENT)
    program, done, sent = attached(site.host), threading.Event(), []

    def knock():
        while not done.wait(0.0005) and len(sent) < 100_000:
            sent.append(send_syn(site.client, SERVICE))

    # A raw socket gets a copy of each segment that reaches the stack.
    with new_socket(site.host, SERVICE, socket.SOCK_RAW, socket.IPPROTO_TCP) as stack:
        stack.bind((SERVICE, 0))
        knocker = threading.Thread(target=knock)
        knocker.start()
        try:
            edge.restart()
        finally:
            done.set()
            knocker.join()
        stack.setblocking(False)
        with pytest.raises(BlockingIOError):
            stack.recv(100)
    assert attached(site.host) not in (None, program)
    assert xdp_status(edge)["blocked"] == [f"{CLIENT}/32"]
    wait_until(lambda: counted(edge, "blocked") >= len(sent) > 0)


def test_a_restart_follows_a_changed_configuration(site):
    site.host.ip("link add eth1 mtu 9000 type veth peer name far mtu 9000")
    edge = site.edge(interfaces=["eth0", "eth1"]).start()
    assert [each["mode"] for each in xdp_status(edge)["interfaces"]] == ["native", "generic"]
    native, generic = (each["fallback"] for each in xdp_status(edge)["interfaces"])
    assert native is None and "MTU" in generic
    edge.cli("block", CLIENT)
    edge.write_config({**site.config(xdp_mode="generic"), "service_addresses": SERVICE6})
    edge.restart()
    assert [each["mode"] for each in xdp_status(edge)["interfaces"]] == ["generic"]
    assert not attached(site.host, "eth1")
    assert fetch(site.client, SERVICE).status == 200


def test_one_command_detaches_everything_once_the_node_has_stopped(site):
    edge = site.edge().start()
    assert "stop it first" in site.detach().stderr
    edge.kill()
    assert attached(site.host)
    assert site.detach().returncode == 0
    assert not attached(site.host) and not site.pins.exists()
    assert site.detach().returncode == 0


def test_detaching_leaves_the_pins_of_other_software(site):
    site.edge().start().stop()
    site.host.run(tool("bpftool"), "map", "create", site.pins / "others_v1",
                  *"type array key 4 value 4 entries 1 name others_v1".split())

    assert site.detach().returncode == 0
    assert [pin.name for pin in site.pins.iterdir()] == ["others_v1"]


def test_the_default_directory_is_mounted_if_need_be(site):
    edge = site.edge()
    edge.write_config({**site.config(), "kernel": "eth0"})
    edge.environment = {}
    edge.prefix += [tool("unshare"), "--mount", "sh", "-c", 'umount -l /sys/fs/bpf; exec "$@"', "-"]
    assert Path(f"/proc/{edge.start().pid}/root/sys/fs/bpf/ringside/flows_v1").exists()


def test_without_privileges_the_daemon_says_so_and_serves(site):
    edge = site.edge()
    edge.prefix += [tool("setpriv"), "--bounding-set=-sys_admin,-bpf,-net_admin"]
    edge.start().wait_for_log("no XDP.*start as root")
    assert "no XDP" in edge.cli("status").stdout
    assert fetch(site.client, SERVICE).status == 200
    assert "XDP is not attached" in edge.cli("block", CLIENT).stderr
    assert not attached(site.host)


def test_mistakes_in_the_configuration_are_named(site):
    assert "there is no interface 'eth9'" in site.edge(interfaces="eth9").fail_to_start()
    edge = site.edge()
    edge.write_config({"kernel": "eth0"})
    assert 'needs "service_addresses"' in edge.fail_to_start()
    edge.write_config(site.config(pin_directory=edge.folder / "pins"))
    edge.start().wait_for_log("no XDP.*is not on a BPF file system")

"""What the host's kernel lacks: libxdp's dispatcher, VLAN devices and bonds."""
import os
import re
import socket
import struct
import subprocess

import pytest

from harness import ringside, tool, wait_until
from harness.network import Network
from harness.xdp import (CLIENT, CLIENT6, GATEWAY, LISTENERS, SERVICE, SERVICE6, SERVICES,
                         add_client, add_services, attached, bpf_file_system, counted, fetch,
                         lone_member, new_socket, send_syn, xdp_status)

pytestmark = pytest.mark.time_limit(400)

NODE, PEER, PEER_ID, TUNNEL_PORT = "10.7.0.1", "10.7.0.2", 7, 7471


class Site:
    def __init__(self, network):
        self.mount = network.enter_context(bpf_file_system())
        self.environment = {"LIBXDP_BPFFS": str(self.mount)}
        self.pins = self.mount / "ringside"
        self.host = network.host("node")
        self.client = add_client(network, self.host, "eth0")
        add_services(self.host)
        self.origin = self.client.origin()
        self.origin.serve("/a")

    def edge(self, **keys):
        return self.host.edge(self.origin, {
            "service_addresses": SERVICES, "user": "nobody",
            "kernel": {"interfaces": "eth0", "pin_directory": self.pins}, **keys,
        }, store=["ram:16M"], environment=self.environment, **LISTENERS)

    def output(self, name, *arguments):
        with self.host.entered():
            return subprocess.run([tool(name), *arguments], env={**os.environ, **self.environment},
                                  stdout=subprocess.PIPE, text=True).stdout

    def add_other_program(self):
        self.output("xdp-filter", "load", "--features", "tcp", "eth0")
        self.output("xdp-filter", "port", "23")

    def programs(self):
        """(name, id) of each under the dispatcher, in the order in which they run"""
        return re.findall(r"=> +\d+ +(\w+) +(\d+)", self.output("xdp-loader", "status", "eth0"))


@pytest.fixture
def site():
    with Network() as network:
        yield Site(network)


def test_the_program_runs_beside_another_through_a_restart_and_a_detach(site):
    edge = site.edge().start()
    site.add_other_program()
    edge.cli("block", CLIENT6)
    other, former = site.programs()
    edge.restart()
    first, second = site.programs()
    assert first == other and second != former and second[0] == "ringside_shared"

    assert fetch(site.client, SERVICE).status == 200
    send_syn(site.client, SERVICE6)
    wait_until(lambda: counted(edge, "blocked"))
    send_syn(site.client, SERVICE, 23)
    wait_until(lambda: re.search(r"^ +23 +\S+ +[1-9]", site.output("xdp-filter", "status"), re.M))

    edge.stop()
    with site.host.entered():
        assert ringside("detach", "--pin-directory", site.pins,
                        env=site.environment).returncode == 0
    assert attached(site.host) and site.programs() == [other]


def segment(port, flags):
    """From the client to the service, with its checksum."""
    header = struct.pack("!HH8xBB2x", port, 80, 5 << 4, flags)
    summed = socket.inet_aton(CLIENT) + socket.inet_aton(SERVICE) + bytes([0, 6, 0, 20]) + header
    return header + struct.pack("!H2x", -int.from_bytes(summed, "big") % 0xffff)


def start_with_a_peer(site, **keys):
    """An emulated etcd is too slow, so the node inherits its peer from the pinned map."""
    edge = site.edge(cluster=lone_member(NODE), **keys).start()
    edge.stop()
    addresses = [socket.inet_pton(socket.AF_INET6, f"::ffff:{each}") for each in (PEER, NODE)]
    member = struct.pack("=16s16s28xI12xI8x64s", *addresses, 1, PEER_ID, b"b")
    site.host.run(tool("bpftool"), "map", "update", "pinned", site.pins / "members_v1",
                  "key", *struct.pack("I", PEER_ID), "value", *member)
    edge.start()
    wait_until(lambda: all(member["reachable"] and member["buckets"]
                           for member in xdp_status(edge)["steering"]["members"]))
    return edge


@pytest.mark.parametrize("shares", [False, True], ids=["alone", "beside another"])
def test_packets_are_steered_over_a_vlan(site, shares):
    for host, address in (site.host, NODE), (site.client, PEER):
        host.run(tool("ethtool"), "-K", "eth0", "gro", "on", "txvlan", "off")
        host.ip("link add link eth0 name vlan7 type vlan id 7")
        host.configure("vlan7", f"{address}/24")
    if shares:
        site.add_other_program()
    with new_socket(site.client, PEER, socket.SOCK_DGRAM) as peer, \
            new_socket(site.client, SERVICE, socket.SOCK_RAW, socket.IPPROTO_TCP) as raw:
        peer.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"vlan7")
        peer.bind((PEER, TUNNEL_PORT))
        edge = start_with_a_peer(site)
        assert xdp_status(edge)["interfaces"] == [
            {"name": "eth0", "mode": "native", "dispatcher": shares, "defers": shares,
             "fallback": None}]

        ack = segment(40000, 0x10)
        raw.sendto(ack, (SERVICE, 0))
        packet = wait_until(lambda: peer.recv(2000))[20:]  # past the empty probes
        assert packet[20:] == ack and counted(edge, "owner") == 1

        syn = packet[:20] + segment(40000, 0x02)
        peer.sendto(struct.pack("!BB2xI12x", 1, 1, PEER_ID) + syn, (NODE, TUNNEL_PORT))
        wait_until(lambda: counted(edge, "listener"))

        raw.sendto(ack + bytes(1460), (SERVICE, 0))
        wait_until(lambda: "mtu 1452" in site.client.ip(f"route get {SERVICE}"))


@pytest.mark.parametrize("mode", ["native", "generic"])
def test_packets_are_steered_over_a_bond(site, mode):
    site.host.ip("link add bond0 type bond mode active-backup", "link set eth0 down",
                 "address flush dev eth0", "link set eth0 master bond0")
    site.host.configure("bond0", f"{GATEWAY}/24", f"{NODE}/24")
    site.client.configure("eth0", f"{PEER}/24")
    for host in site.host, site.client:
        host.run(tool("ethtool"), "-K", "eth0", "gro", "on")
    with new_socket(site.client, PEER, socket.SOCK_DGRAM) as peer, \
            new_socket(site.client, SERVICE, socket.SOCK_RAW, socket.IPPROTO_TCP) as raw:
        peer.bind((PEER, TUNNEL_PORT))
        edge = start_with_a_peer(site, kernel={"interfaces": "bond0", "xdp_mode": mode,
                                               "pin_directory": site.pins})
        assert xdp_status(edge)["interfaces"][0]["mode"] == mode
        assert ("generic-receive-offload: off" in site.host.run(tool("ethtool"), "-k", "eth0")) \
            == (mode == "generic")

        raw.sendto(segment(40000, 0x10), (SERVICE, 0))
        packet = wait_until(lambda: peer.recv(2000))[20:]
        assert packet[20:] == segment(40000, 0x10)

        peer.sendto(struct.pack("!BB2xI12x", 1, 1, PEER_ID) + packet[:20] + segment(40000, 0x02),
                    (NODE, TUNNEL_PORT))
        wait_until(lambda: counted(edge, "listener"))

"""What the host's kernel lacks: libxdp's dispatcher, and VLAN devices."""
import os
import re
import socket
import struct
import subprocess

import pytest

from harness import authority, certificate, ringside, tool, wait_until
from harness.network import Network
from harness.xdp import (CLIENT6, LISTENERS, SERVICE, SERVICE6, SERVICES, add_client, add_services,
                         attached, bpf_file_system, counted, fetch, new_socket, send_syn,
                         xdp_status)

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


def start_with_a_peer(site):
    """An emulated etcd is too slow, so the node inherits its peer from the pinned map."""
    identity = certificate("a", NODE)
    edge = site.edge(cluster={
        "name": "test", "node": "a", "listen": f"{NODE}:7443", "ca": authority().cert,
        "certificate": {"chain": identity.cert, "key": identity.key},
        "etcd": {"endpoints": "https://127.0.0.1:2379"}}).start()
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
            {"name": "eth0", "mode": "native", "dispatcher": shares, "defers": shares}]

        ack = struct.pack("!HH8xBB6x", 40000, 80, 5 << 4, 0x10)
        raw.sendto(ack, (SERVICE, 0))
        packet = wait_until(lambda: peer.recv(2000))[20:]  # past the empty probes
        assert packet[20:] == ack and counted(edge, "owner") == 1

        syn = packet[:33] + b"\x02" + packet[34:]
        peer.sendto(struct.pack("!BB2xI12x", 1, 1, PEER_ID) + syn, (NODE, TUNNEL_PORT))
        wait_until(lambda: counted(edge, "listener"))

        raw.sendto(ack + bytes(1460), (SERVICE, 0))
        wait_until(lambda: "mtu 1452" in site.client.ip(f"route get {SERVICE}"))

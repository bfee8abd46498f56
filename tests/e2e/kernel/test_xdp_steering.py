"""A client, a Linux router with ECMP, and nodes on a switch that share the service addresses."""
import contextlib
import selectors
import socket
import struct

import pytest

from harness import KIB, Seeded, tool, wait_until
from harness.cluster import Lab, merged
from harness.host import PATIENCE_S
from harness.xdp import (CLIENT, CLIENT6, LISTENERS, SERVICES, add_client, add_services,
                         bpf_file_system, counted, fetch, new_socket, xdp_status)

pytestmark = [pytest.mark.kernel, pytest.mark.time_limit(180)]

BODY = bytes(Seeded(512 * KIB))
# More than a download's window, so it cannot arrive unless acknowledgements reach the right node.
STEP_BYTES = 48 * KIB
TCP_REPAIR, TCP_REPAIR_QUEUE, TCP_QUEUE_SEQ, TCP_RECV_QUEUE = 19, 20, 21, 1


class Site:
    def __init__(self, lab, cluster, steering, ipv6_tunnel):
        self.lab, self.cluster = lab, cluster
        self.steering, self.ipv6_tunnel = steering, ipv6_tunnel
        self.mount = cluster.enter_context(bpf_file_system())
        cluster.origin.serve("/video", BODY)
        cluster.origin.serve("/a")
        self.nodes = [self.add_node() for _ in range(3)]
        if steering:
            self.wait_for_owners(*self.nodes)
        self.route(*self.nodes)

    def add_node(self, **kernel):
        host = self.lab.lan_host("node")
        add_services(host)
        host.ip(f"route add default via {self.lab.router.address}",
                f"route add default via {self.lab.router.address6}")
        host.sysctl("net.ipv4.tcp_wmem", "4096 16384 32768")
        # Without it, veth drops what XDP transmits.
        self.lab.lan.host.run(tool("ethtool"), "-K", host.port, "gro", "on")
        return self.cluster.add_node(host=host, **LISTENERS, store=["ram:16M"], config={
            "service_addresses": SERVICES, "user": "nobody", "shutdown_timeout": "100ms",
            "cluster": {"addresses": host.address6 if self.ipv6_tunnel else host.address},
            "kernel": {"interfaces": "eth0", "pin_directory": self.mount / host.port,
                       "steering": self.steering, **kernel},
        }, environment={"LIBXDP_BPFFS": str(self.mount)})

    def route(self, *nodes):
        """Has the router spread flows over these nodes, in this order."""
        self.lab.router.ip(*(
            f"route replace {service} " + " ".join(
                f"nexthop via {node.host.address6 if ':' in service else node.host.address}"
                for node in nodes) for service in SERVICES))

    def wait_for_owners(self, *owners):
        """Until every node's table shares the buckets among these by weight, and reaches them."""
        total = sum(map(weight, owners))

        def agrees(node):
            members = {each["name"]: each for each in xdp_status(node)["steering"]["members"]}
            return all((member := members.get(owner.name)) and member["reachable"] and
                       abs(member["buckets"] / 16384 - weight(owner) / total) < 0.02
                       for owner in owners)
        for node in filter(xdp_status, self.cluster.running):
            wait_until(lambda: agrees(node), lambda: xdp_status(node))

    def counted(self, reason):
        return sum(counted(node, reason) for node in self.cluster.running)


def weight(node):
    return node.members()[node.name]["weight"]


@pytest.fixture(scope="module")
def lab():
    with Lab(etcd_members=1) as lab:
        lab.router = lab.lan_host("router")
        for name in ["ipv4.ip_forward", "ipv6.conf.all.forwarding",
                     "ipv4.fib_multipath_hash_policy", "ipv6.fib_multipath_hash_policy"]:
            lab.router.sysctl(f"net.{name}", 1)
        lab.client = add_client(lab, lab.router, "access")
        yield lab


@contextlib.contextmanager
def open_site(lab, steering=True, ipv6_tunnel=False):
    with lab.cluster(nodes=0, zone={"sharding": "local"}) as cluster:
        yield Site(lab, cluster, steering, ipv6_tunnel)


class Downloads(contextlib.ExitStack):
    """They advance only when told to, over IPv4 and IPv6 in turn."""

    def __init__(self, client):
        super().__init__()
        self.client, self.received, self.resets = client, {}, 0

    def start(self, count):
        for number in range(count):
            service = SERVICES[number % 2]
            connection = self.enter_context(new_socket(self.client, service))
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8 * KIB)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            connection.connect((service, 80))
            connection.sendall(b"GET /video HTTP/1.1\r\nHost: site\r\nConnection: close\r\n\r\n")
            self.received[connection] = bytearray()
        self.advance()

    def advance(self, step_bytes=STEP_BYTES):
        with selectors.DefaultSelector() as waiting:
            for connection, data in self.received.items():
                waiting.register(connection, selectors.EVENT_READ, len(data) + step_bytes)
            while waiting.get_map():
                ready = waiting.select(PATIENCE_S)
                assert ready, f"{len(waiting.get_map())} downloads are stuck"
                for key, _ in ready:
                    if not self._read(key.fileobj, key.data):
                        waiting.unregister(key.fileobj)

    def _read(self, connection, goal):
        data = self.received[connection]
        try:
            piece = connection.recv(goal - len(data))
        except ConnectionResetError:
            self.resets += 1
            del self.received[connection]
            return False
        data += piece
        return piece and len(data) < goal

    def finish(self):
        self.advance(2 * len(BODY))
        assert self.resets == 0
        assert all(data.partition(b"\r\n\r\n")[2] == BODY for data in self.received.values())


def test_downloads_survive_a_reshuffle_a_join_a_drain_and_a_change_of_weight(lab):
    with open_site(lab) as site, Downloads(lab.client) as downloads:
        a, b, c = site.nodes
        downloads.start(200)
        assert site.counted("owner") > 0

        site.route(b, c, a)
        downloads.advance()
        assert site.counted("second_chance") == 0

        # The router uses the new node at once, before it owns anything.
        d = site.add_node()
        site.route(d, a, b, c)
        downloads.start(10)
        site.wait_for_owners(a, b, c, d)
        downloads.start(60)
        assert counted(d, "listener") > 0 and counted(d, "second_chance") > 0

        assert a.control("POST", "/v1/drain").status == 200
        site.route(c, d, b)
        downloads.advance()
        site.wait_for_owners(b, c, d)
        taken = counted(a, "listener")
        downloads.start(30)
        assert counted(a, "listener") == taken
        assert a.control("GET", "/v1/status").json()["running_requests"] > 0

        b.sighup(merged(b.config, {"cluster": {"weight": 7}}))
        wait_until(lambda: weight(b) == 7)
        site.wait_for_owners(b, c, d)
        downloads.finish()


def test_without_steering_the_same_reshuffle_resets_downloads(lab):
    with open_site(lab, steering=False) as site, Downloads(lab.client) as downloads:
        a, b, c = site.nodes
        downloads.start(200)
        assert downloads.resets == 0
        site.route(b, c, a)
        downloads.advance()
        assert downloads.resets > 100


def kill(node):
    """io_uring lets go of the listeners some time after the process has ended."""
    node.kill()
    wait_until(lambda: not node.host.run(tool("ss"), "-Htl"))


def test_a_dead_daemon_and_a_node_without_xdp_swallow_nothing(lab):
    with open_site(lab) as site, Downloads(lab.client) as downloads:
        a, b, c = site.nodes
        site.add_node(interfaces=[])
        site.route(a)
        kill(a)
        downloads.start(40)
        wait_until(lambda: a.name not in b.members())
        downloads.start(40)
        a.start()
        downloads.finish()
        assert [each["name"] for each in xdp_status(b)["steering"]["members"]] == ["a", "b", "c"]


def test_handshakes_with_syn_cookies_complete_at_a_second_chance(lab):
    with open_site(lab, ipv6_tunnel=True) as site:
        a, b, c = site.nodes
        kill(b)  # so that its SYNs, and then their ACKs, need a second chance
        for node in a, c:
            node.host.sysctl("net.ipv4.tcp_syncookies", 2)
        for service in SERVICES * 20:
            assert fetch(lab.client, service).status == 200
        assert site.counted("cookie") >= 40


def connect_elsewhere(site, service, entry):
    """(a connection that has been used, the node other than `entry` that has it)"""
    for _ in range(100):
        connection = site.cluster.enter_context(new_socket(site.lab.client, service))
        connection.connect((service, 80))
        connection.sendall(b"HEAD /a HTTP/1.1\r\nHost: site\r\n\r\n")
        assert connection.recv(4096).endswith(b"\r\n\r\n")
        for node in site.nodes:
            if node is not entry and describe_socket(node, connection):
                return connection, node
    raise AssertionError("no connection was steered")


def describe_socket(node, connection):
    return node.host.run(tool("ss"), "-Htin", "state", "established", "sport", ":80", "dport",
                         f":{connection.getsockname()[1]}")


def too_big(connection, mtu):
    """An ICMP message about the server's next segment, with only 8 bytes of that."""
    (client, port, *_), service = connection.getsockname(), connection.getpeername()[0]
    connection.setsockopt(socket.IPPROTO_TCP, TCP_REPAIR, 1)
    connection.setsockopt(socket.IPPROTO_TCP, TCP_REPAIR_QUEUE, TCP_RECV_QUEUE)
    tcp = struct.pack("!HHi", 80, port, connection.getsockopt(socket.IPPROTO_TCP, TCP_QUEUE_SEQ))
    connection.setsockopt(socket.IPPROTO_TCP, TCP_REPAIR, 0)
    addresses = b"".join(socket.inet_pton(connection.family, each) for each in (service, client))
    if connection.family == socket.AF_INET6:  # whose checksum the kernel fills in
        return struct.pack("!BBHIIHBB", 2, 0, 0, mtu, 6 << 28, 1460, 6, 64) + addresses + tcp
    rest = struct.pack("!IBBHHHBBH", mtu, 0x45, 0, 1500, 0, 0x4000, 64, 6, 0) + addresses + tcp
    return struct.pack("!BBH", 3, 4, -(0x0304 + int.from_bytes(rest, "big")) % 0xffff) + rest


@pytest.mark.parametrize("service", SERVICES)
class TestPathMtu:
    @pytest.fixture(scope="class")
    def site(self, lab):
        with open_site(lab, ipv6_tunnel=True) as site:
            site.route(site.nodes[0])
            yield site

    def test_a_full_packet_that_must_be_encapsulated_is_no_black_hole(self, site, service):
        connection, _ = connect_elsewhere(site, service, site.nodes[0])
        told = site.counted("too_big")
        connection.sendall(b"HEAD /a HTTP/1.1\r\nHost: site\r\nPad: " + b"x" * 6000 + b"\r\n\r\n")
        assert connection.recv(4096).startswith(b"HTTP/1.1 200")
        assert site.counted("too_big") > told
        assert "mtu 1432" in site.lab.client.ip(f"route get {service}")

    def test_too_big_with_8_bytes_reaches_the_node_that_has_the_flow(self, site, service):
        connection, holder = connect_elsewhere(site, service, site.nodes[0])
        protocol = socket.IPPROTO_ICMPV6 if ":" in service else socket.IPPROTO_ICMP
        with new_socket(site.lab.router, service, socket.SOCK_RAW, protocol) as router:
            router.sendto(too_big(connection, 1400), (service, 0))
        wait_until(lambda: "pmtu:1400" in describe_socket(holder, connection))

    def test_downloads_pass_a_narrow_link_behind_the_router(self, site, service):
        narrow = f"{CLIENT6 if ':' in service else CLIENT} dev access mtu lock 1300"
        site.lab.router.ip(f"route add {narrow}")
        site.cluster.callback(site.lab.router.ip, f"route del {narrow}")
        for _ in range(12):
            assert fetch(site.lab.client, service, "/video").body == BODY

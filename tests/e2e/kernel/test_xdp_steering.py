"""A client, a Linux router with ECMP, and nodes on a switch that share the service addresses."""
import contextlib
import socket
import struct

import pytest

from harness import tool, wait_until
from harness.cluster import merged
from harness.steering import BODY, Downloads, open_site, routed_lab
from harness.xdp import CLIENT, CLIENT6, SERVICES, counted, fetch, new_socket, weight, xdp_status

pytestmark = [pytest.mark.kernel, pytest.mark.time_limit(180)]

TCP_REPAIR, TCP_REPAIR_QUEUE, TCP_QUEUE_SEQ, TCP_RECV_QUEUE = 19, 20, 21, 1
TIMESTAMP_BYTES = 12
# For tests that count on a table that stands still, however loaded the machine is.
PATIENT = {"kernel": {"heartbeat_timeout": "10m"}}


@pytest.fixture(scope="module")
def lab():
    with routed_lab() as lab:
        yield lab


def test_downloads_survive_a_reshuffle_a_join_a_drain_and_a_change_of_weight(lab):
    with open_site(lab, config=PATIENT) as site, Downloads(lab.client) as downloads:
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
    with open_site(lab, ipv6_tunnel=True, config=PATIENT) as site:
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


def send_long_request(connection):
    connection.sendall(b"HEAD /a HTTP/1.1\r\nHost: site\r\nPad: " + b"x" * 6000 + b"\r\n\r\n")
    assert connection.recv(4096).startswith(b"HTTP/1.1 200")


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
        with open_site(lab, ipv6_tunnel=True, config=PATIENT) as site:
            site.route(site.nodes[0])
            yield site

    @staticmethod
    @contextlib.contextmanager
    def narrowed(site):
        """The way from the first node to the second has an MTU of 1,400."""
        def wait_for_mtu(mtu):
            wait_until(lambda: xdp_status(a)["steering"]["inner_mtu"] == mtu)

        a, b, _ = site.nodes
        a.host.ip(f"route add {b.host.address6} dev eth0 mtu lock 1400")
        wait_for_mtu(1332)
        yield
        a.host.ip(f"route del {b.host.address6} dev eth0")
        wait_for_mtu(1432)

    def test_the_mss_fits_the_tunnel_so_that_no_icmp_is_needed(self, site, service):
        connection, _ = connect_elsewhere(site, service, site.nodes[0])
        told = site.counted("too_big")
        send_long_request(connection)
        assert site.counted("too_big") == told

    def test_a_full_packet_is_no_black_hole_when_the_tunnel_narrows(self, site, service):
        def offered_mss():
            with new_socket(site.nodes[0].host, service) as local:
                local.connect((service, 80))
                return local.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG)

        mss = 1432 - (60 if ":" in service else 40) - TIMESTAMP_BYTES
        wait_until(lambda: offered_mss() == mss, offered_mss)
        connection, _ = connect_elsewhere(site, service, site.nodes[0])
        told = site.counted("too_big")
        with self.narrowed(site):
            send_long_request(connection)
            assert site.counted("too_big") > told
            assert "mtu 1332" in site.lab.client.ip(f"route get {service}")
            wait_until(lambda: offered_mss() == mss - 100, offered_mss)
        site.lab.client.ip("route flush cache")
        site.lab.client.run(tool("ip"), "-6", "route", "flush", "cache")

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

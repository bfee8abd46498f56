"""A client, a Linux router with ECMP, and nodes on a switch that share the service addresses."""
import contextlib
import selectors
import socket
import struct

from . import KIB
from .cluster import Lab, merged
from .host import PATIENCE_S, tool
from .seeded import Seeded
from .xdp import (LISTENERS, SERVICES, add_client, bpf_file_system, counted, new_socket,
                  wait_for_owners)

BODY = bytes(Seeded(512 * KIB))
# More than a download's window, so it cannot arrive unless acknowledgements reach the right node.
STEP_BYTES = 48 * KIB


@contextlib.contextmanager
def routed_lab():
    """A Lab with `router`, and `client` beyond it."""
    with Lab(etcd_members=1) as lab:
        lab.router = lab.lan_host("router")
        for name in ["ipv4.ip_forward", "ipv6.conf.all.forwarding",
                     "ipv4.fib_multipath_hash_policy", "ipv6.fib_multipath_hash_policy"]:
            lab.router.sysctl(f"net.{name}", 1)
        lab.client = add_client(lab, lab.router, "access")
        yield lab


@contextlib.contextmanager
def open_site(lab, steering=True, ipv6_tunnel=False, nodes=({}, {}, {}), **options):
    """`nodes` has more keys for the file of each; `options` are the Cluster's."""
    with lab.cluster(nodes=0, **{"zone": {"sharding": "local"}, **options}) as cluster:
        yield Site(lab, cluster, steering, ipv6_tunnel, nodes)


class Site:
    def __init__(self, lab, cluster, steering, ipv6_tunnel, nodes):
        self.lab, self.cluster = lab, cluster
        self.steering, self.ipv6_tunnel = steering, ipv6_tunnel
        self.mount = cluster.enter_context(bpf_file_system())
        cluster.origin.serve("/video", BODY)
        cluster.origin.serve("/a")
        self.nodes = [self.add_node(config) for config in nodes]
        if steering:
            self.wait_for_owners(*self.nodes)
        self.route(*self.nodes)

    def add_node(self, config=None, **kernel):
        host = self.lab.lan_host("node")
        services = (config or {}).get("service_addresses", SERVICES)
        host.ip(*(f"address add {service} dev lo" for service in services))
        host.ip(f"route add default via {self.lab.router.address}",
                f"route add default via {self.lab.router.address6}")
        host.sysctl("net.ipv4.tcp_wmem", "4096 16384 32768")
        # Without it, veth drops what XDP transmits.
        self.lab.lan.host.run(tool("ethtool"), "-K", host.port, "gro", "on")
        return self.cluster.add_node(host=host, **LISTENERS, store=["ram:16M"], config=merged({
            "service_addresses": SERVICES, "user": "nobody", "shutdown_timeout": "100ms",
            "cluster": {"addresses": host.address6 if self.ipv6_tunnel else host.address},
            "kernel": {"interfaces": "eth0", "pin_directory": self.mount / host.port,
                       "steering": self.steering, **kernel},
        }, config), environment={"LIBXDP_BPFFS": str(self.mount)})

    def route(self, *nodes):
        """Has the router spread flows over these nodes, in this order."""
        self.lab.router.ip(*(
            f"route replace {service} " + " ".join(
                f"nexthop via {node.host.address6 if ':' in service else node.host.address}"
                for node in nodes) for service in SERVICES))

    def wait_for_owners(self, *owners):
        wait_for_owners(self.cluster.running, owners)

    def counted(self, reason):
        return sum(counted(node, reason) for node in self.cluster.running)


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

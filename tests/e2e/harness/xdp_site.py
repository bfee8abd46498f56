"""A client, a Linux router with ECMP, and nodes on a switch that share the service addresses."""
import contextlib

from .cluster import Lab
from .host import tool, wait_until
from .seeded import Seeded
from .xdp import LISTENERS, SERVICES, add_client, add_services, bpf_file_system, counted, xdp_status

BODY = bytes(Seeded(512 << 10))  # of /video


class Site:
    """`prepare` is called with each node's host before the node starts."""

    def __init__(self, lab, cluster, nodes=3, steering=True, ipv6_tunnel=False, prepare=None):
        self.lab, self.cluster, self.prepare = lab, cluster, prepare
        self.steering, self.ipv6_tunnel = steering, ipv6_tunnel
        self.mount = cluster.enter_context(bpf_file_system())
        cluster.origin.serve("/video", BODY)
        cluster.origin.serve("/a")
        self.nodes = [self.add_node() for _ in range(nodes)]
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
        if self.prepare:
            self.prepare(self, host)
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


@contextlib.contextmanager
def routed_lab():
    """A Lab with a `router`, and a `client` behind that."""
    with Lab(etcd_members=1) as lab:
        lab.router = lab.lan_host("router")
        for name in ["ipv4.ip_forward", "ipv6.conf.all.forwarding",
                     "ipv4.fib_multipath_hash_policy", "ipv6.fib_multipath_hash_policy"]:
            lab.router.sysctl(f"net.{name}", 1)
        lab.client = add_client(lab, lab.router, "access")
        yield lab


@contextlib.contextmanager
def open_site(lab, **options):
    with lab.cluster(nodes=0, zone={"sharding": "local"}) as cluster:
        yield Site(lab, cluster, **options)

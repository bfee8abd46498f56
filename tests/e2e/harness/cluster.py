"""Ringside nodes, etcd, an origin and clients on one switch, each on a host of its own.

    with Lab() as lab:                          # slow to start: share it within a module
        with lab.cluster(zone={"replicas": 2}) as cluster:
            cluster.origin.serve("/a/b")
            a, b, c = cluster.nodes
            a.get("/a/b")
            c.kill()
            cluster.add_node()
            lab.etcd.kill_leader()
            b.host.cut_off(*lab.etcd.hosts)
"""
import contextlib
import itertools
import json
import uuid

from .certificates import authority, certificate
from .etcd import Etcd
from .host import wait_until
from .network import HostedEdge, Network
from .origin import Gate

PEER_PORT = 7443
PLAINTEXT_PEER_PORT = 7080


def merged(base, changes):
    """Nested dicts, combined. A None removes a key."""
    result = dict(base)
    for key, value in (changes or {}).items():
        both_nest = isinstance(value, dict) and isinstance(base.get(key), dict)
        result[key] = merged(base[key], value) if both_nest else value
    return {key: value for key, value in result.items() if value is not None}


class Lab(Network):
    """The switch `lan` (10.0.0.0/24, fd00::/64), `etcd`, and the host `outside` for the rest."""

    def __init__(self, etcd_members=3, mtu=1500):
        super().__init__()
        self._numbers = itertools.count(1)
        self.mtu = mtu
        try:
            self.lan = self.bridge()
            self.outside = self.lan_host("outside")
            self.etcd = Etcd([self.lan_host(f"etcd{i}") for i in range(1, etcd_members + 1)])
        except BaseException:
            self.close()
            raise

    def lan_host(self, name):
        """A new host on the switch. `port` names the switch's end of its eth0."""
        host, number = self.host(name), next(self._numbers)
        host.port = self.lan.attach(host, f"10.0.0.{number}/24", f"fd00::{number}/64", mtu=self.mtu)
        return host

    @contextlib.contextmanager
    def cluster(self, nodes=3, **options):
        """A new Cluster whose nodes all see each other. Afterwards the lab is whole again."""
        with Cluster(self, **options) as cluster:
            try:
                for _ in range(nodes):
                    cluster.add_node(wait=False)
                cluster.wait_for_members()
                yield cluster
            finally:
                Gate.open_all()
                for host, _ in list(self.cuts):
                    host.heal()
                self.etcd.start()


class Node(HostedEdge):
    """name, host, and `config`: the dict that its file was made from."""

    def __init__(self, name, host, config, **options):
        self.name, self.config = name, config
        super().__init__(host, None, config, **{"store": "64M", **options})

    def __repr__(self):
        return f"<node {self.name}>"

    def view(self):
        """GET /v1/cluster"""
        return json.loads(self.control("GET", "/v1/cluster").text)

    def members(self):
        """{name: member}, as this node sees them."""
        return {member["name"]: member for member in self.view()["members"]}

    def owners(self, path, host="localhost"):
        """The names of the first and the second owner."""
        found = json.loads(self.control("GET", f"/v1/cluster/owners?url=http://{host}{path}").text)
        return found["first"], found["second"]


class Cluster(contextlib.ExitStack):
    """Nodes a, b, c... under a new name in the lab's etcd, with a zone "site" for any Host.

    zone      more keys for that zone
    config    more keys for each node's file, such as {"cluster": {"lease": "2s"}}
    options   for each Node, as for an Edge

    name, prefix (of its keys in etcd), origin, nodes
    """

    def __init__(self, lab, zone=None, config=None, **options):
        super().__init__()
        self.lab, self.etcd = lab, lab.etcd
        self.name = f"test-{uuid.uuid4().hex[:8]}"
        self.prefix = f"/ringside/{self.name}/"
        self.origin = lab.outside.origin()
        self.nodes = []
        self._options = {"visitor": lab.outside, **options}
        self._config = merged({
            "zones": {"site": {"hosts": ["*"], "origin": self.origin.url, **(zone or {})}},
            "kernel": {"sockmap": False},  # it would pin maps on the host
            "cluster": {"name": self.name, "lease": "5s", "ca": authority().cert,
                        "etcd": {"endpoints": self.etcd.endpoints}},
        }, config)

    def __getitem__(self, name):
        return next(node for node in self.nodes if node.name == name)

    @property
    def running(self):
        return [node for node in self.nodes if node.process]

    def add_node(self, name=None, config=None, *, host=None, start=True, wait=True, **options):
        """A Node, on a new host unless one is given. With `wait`, all running nodes see it."""
        name = name or chr(ord("a") + len(self.nodes))
        host = host or self.lab.lan_host(name)
        identity = certificate(name, host.address)
        own = {"cluster": {"node": name, "listen": f"{host.address}:{PEER_PORT}",
                           "listen_plaintext": f"{host.address}:{PLAINTEXT_PEER_PORT}",
                           "certificate": {"chain": identity.cert, "key": identity.key}}}
        node = self.enter_context(Node(name, host, merged(merged(own, self._config), config),
                                       **{**self._options, **options}))
        self.nodes.append(node)
        if start:
            node.start()
            if wait:
                self.wait_for_members()
        return node

    def wait_for_members(self, nodes=None):
        """Waits until each of these nodes, by default the running ones, sees exactly them."""
        nodes = nodes or self.running
        names = {node.name for node in nodes}
        for node in nodes:
            wait_until(lambda: (view := node.view())["joined"]
                       and {member["name"] for member in view["members"]} == names,
                       lambda: f"{node} to see {sorted(names)}, not {node.view()}")

    def path_owned_by(self, first, second=None, file="object", host="localhost"):
        """A path in a new directory whose owners are these nodes."""
        for _ in range(1000):
            path = f"/{uuid.uuid4().hex[:8]}/{file}"
            owners = first.owners(path, host)
            if owners[0] == first.name and (not second or owners[1] == second.name):
                return path
        raise AssertionError(f"no slot is owned by {first} and {second}")

    def partition(self, node):
        """Cuts a node off from etcd and its peers, but not from clients and the origin."""
        node.host.cut_off(*self.etcd.hosts,
                          *(other.host for other in self.nodes if other is not node))

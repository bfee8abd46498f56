"""Routes, JSON fields and metrics: one tour is made with the release, then with today's binary."""
import json
import re

import pytest

from harness import BINARY, MIB, Client, Seeded, wait_until
from harness.anycast import TEST_TIMES
from harness.disks import FuseDisk
from harness.network import HostedEdge
from harness.tiers import cache, following, serving_feed, wait_for_standing
from harness.xdp import SERVICE, bpf_file_system, xdp_status
from versions import succeed

pytestmark = [pytest.mark.needs_root, pytest.mark.time_limit(240)]

URL = "http://localhost"
LOGS = {"access_log": "access.log", "audit_log": "audit.log"}
# The values of these labels differ from run to run.
VARYING_LABELS = re.compile(r'\b(version|disk|origin)="[^"]*"')
ANYCAST = {**TEST_TIMES, "hooks": {"announce": "/bin/true"}}
PLAYLIST = "#EXTM3U\n#EXTINF:4,\nsmall\n"


def fields(value, path=""):
    """Yields each member's path, alone and with its type. A null says nothing about the type."""
    yield path
    if value is not None:
        yield f"{path}: {type(value).__name__}"
    if isinstance(value, dict):
        for name, member in value.items():
            yield from fields(member, f"{path}.{name}")
    elif isinstance(value, list):
        for item in value:
            yield from fields(item, f"{path}[]")


class Tour:
    """Collects `facts`, each a line of text that a program may rely on."""

    def __init__(self):
        self.facts, self.routes, self.answered = set(), set(), set()

    def note(self, node, subject, facts):
        self.facts |= {f"{getattr(node, 'name', 'single')}: {subject} {fact}" for fact in facts}

    def call(self, node, method, target, body=None, status=200):
        response = node.control(method, target, body)
        assert response.status == status, f"{target}: {response.text}"
        route = f"{method} {target.partition('?')[0]}"
        if status < 300:
            self.answered.add(route)
        kind = response.headers["Content-Type"]
        self.note(node, f"{route} {status}", [kind])
        if "json" in kind:
            self.note(node, f"{route} {status}", fields(response.json()))
        if status >= 400:
            self.note(node, f"{route} {status}", [response.json()["error"]["code"]])
        return response

    def look(self, node):
        """What any node answers."""
        for route in self.call(node, "GET", "/v1/").json()["routes"]:
            name = f"{route['method']} {route['path']}"
            self.routes.add(name)
            self.note(node, name, [f"needs {route['role']}", f"whole node {route['whole_node']}",
                                   *(f"takes {each}" for each in route["parameters"].split())])
        for target in "/", "/page.css", "/page.js", "/v1/status", "/v1/disks", "/v1/zones":
            self.call(node, "GET", target)
        for line in self.call(node, "GET", "/v1/metrics").text.splitlines():
            if line.startswith("# TYPE"):
                self.note(node, "metric", [line])
            elif line and not line.startswith("#"):
                self.note(node, "metric", [VARYING_LABELS.sub(r"\1", line.rpartition(" ")[0])])

    def read_logs(self, node):
        node.stop()
        for name in LOGS.values():
            lines = (node.folder / name).read_text().splitlines()
            self.note(node, name, fields(list(map(json.loads, lines))))


def tour_single_node(tour, edge, origin, disk):
    origin.serve("/small")
    origin.serve("/large", Seeded(3 * MIB))
    origin.serve("/private", headers={"Cache-Control": "private"})
    origin.serve("/list.m3u8", PLAYLIST, {"Content-Type": "application/vnd.apple.mpegurl"})
    origin.serve("/any/*", Seeded(MIB))
    for protocol in "http1", "tls", "h2":
        cache("/small", edge, protocol=protocol)
    for path in "/large", "/private", "/list.m3u8":
        tour.call(edge, "POST", "/v1/warm", {"url": URL + path, "header": ["X-A: b"]})
    tour.call(edge, "PUT", f"/v1/put?url={URL}/put&header=Content-Type:a/b", b"put", 201)
    for rule in [{"url": f"{URL}/put"}, {"prefix": f"{URL}/p/", "soft": True}, {"tag": "t"},
                 {"rules": [{"tag": "t", "zone": "default"}], "wait": True, "timeout": 20}]:
        tour.call(edge, "POST", "/v1/purge", rule)
    edge.wait_for_metric("ringside_disk_unsynced_records", equals=0)
    for path in "/small", "/large", "/private", "/put", "/absent":
        answer = tour.call(edge, "GET", f"/v1/explain?url={URL}{path}").json()
        tour.note(edge, path, [answer["finding"], *fields(answer)])
    for target in "/v1/drain", "/v1/resume", "/v1/reload":
        tour.call(edge, "POST", target)
    tour.call(edge, "GET", "/v1/status?zone=default")
    tour.call(edge, "GET", "/v1/explain", status=400)
    tour.call(edge, "GET", "/v1/absent", status=404)
    tour.call(edge, "GET", "/v1/purge", status=405)
    tour.call(edge, "GET", "/v1/cluster", status=409)
    tour.look(edge)

    with disk.doing("fail"):
        wait_until(lambda: edge.get(f"/any/{origin.count()}") and
                   edge.metric("ringside_disk_up") == 0)
    tour.look(edge)
    tour.call(edge, "POST", "/v1/disks/readmit", {"path": str(disk.path)}, 202)
    edge.wait_for_metric("ringside_disk_up")
    tour.read_logs(edge)


def tour_feed(tour, parent):
    tour.call(parent, "POST", "/v1/feed/purge", {"rules": "url hard site localhost/x\n"})
    tour.call(parent, "GET", "/v1/feed/survey")
    with Client(parent.control_path) as client:
        stream = client.open("/v1/feed?follower=tour")
        tour.note(parent, "GET /v1/feed", [stream.status, stream.headers["Content-Type"]])
        tour.answered.add("GET /v1/feed")
        tour.call(parent, "POST", "/v1/feed/report",
                  {"follower": "tour", "asked": 1, "report": "1-1-1-1 tour\n"})


def tour_cluster(tour, cluster, binary, pins):
    """Two members with XDP, sockmap and a feed, one with anycast, and a child of theirs."""
    def add_member(name, config):
        host = cluster.lab.lan_host(name)
        return cluster.add_node(name, host=host, binary=binary, config={
            **LOGS, **serving_feed(f"{host.address}:9443"), "service_addresses": SERVICE, **config,
            "kernel": {"interfaces": "eth0", "sockmap": True, "pin_directory": pins / name},
        }, listen="0.0.0.0:80", visitor=host, environment={"LIBXDP_BPFFS": str(pins)})

    a = add_member("a", {"anycast": ANYCAST})
    b = add_member("b", {})
    child = cluster.enter_context(HostedEdge(
        cluster.lab.lan_host("child"), cluster.origin,
        following(f"{a.host.address}:9443", name="child"), store="32M", binary=binary))
    child.name = "child"
    wait_for_standing("current", child.start(), a, b)
    path = cluster.path_owned_by(b)
    cluster.origin.serve(path)
    for protocol in "http1", "tls":
        cache(path, a, protocol=protocol)

    bundle = {"version": 1, "files": {},
              "settings": {"hosts": "shop.test", "origin": cluster.origin.url}}
    tour.call(a, "POST", "/v1/zones", {"zones": {"shop": bundle}})
    tour.call(a, "POST", "/v1/block", {"network": "198.51.100.0/24"})
    tour.call(a, "POST", "/v1/announcer", {
        "state": "announced", "reason": "a tour", "healthy": True, "converged": True,
        "wants_to_shed": False, "withdrawals": 0})
    for node in a, child:
        tour.call(node, "POST", "/v1/purge", {"url": URL + path, "wait": True})
    tour.call(a, "GET", f"/v1/cluster/owners?url={URL}{path}")
    for node in a, b:
        wait_until(lambda: [member["reachable"] for member in
                            xdp_status(node)["steering"]["members"]] == [True, True])
    tour.call(a, "GET", "/v1/cluster")
    for node in a, b, child:
        tour.look(node)
    tour.call(a, "POST", "/v1/unblock", {"network": "198.51.100.0/24"})
    tour.call(a, "POST", "/v1/zones/remove", {"zone": "shop"})
    tour_feed(tour, a)
    tour.read_logs(a)


def test_routes_fields_and_metrics_of_the_release_are_still_there(release, lab, scratch, make_edge,
                                                                  origin):
    def make_tour(binary, folder):
        tour = Tour()
        with FuseDisk(folder / "fuse", 64 * MIB) as disk:
            edge = make_edge(origin, LOGS, store=[disk.path], binary=binary,
                             arguments=["--state", folder / "state"])
            tour_single_node(tour, edge, origin, disk)
        with bpf_file_system() as pins, lab.cluster(nodes=0) as cluster:
            tour_cluster(tour, cluster, binary, pins)
        return tour

    old, new = make_tour(release.binary, scratch / "old"), make_tour(BINARY, scratch / "new")

    assert old.routes - old.answered == set(), "the tour must call each route"
    assert sorted(old.facts - new.facts) == []


def test_the_commands_of_one_version_work_on_a_node_of_the_other(make_edge, origin, binaries):
    client, server = binaries
    origin.serve("/a")
    edge = make_edge(origin, {}, store="32M", binary=server)
    for words, printed in [
        (["warm", f"{URL}/a"], "/a"), (["explain", f"{URL}/a"], "fresh"), (["status"], "ready"),
        (["put", f"{URL}/b", edge.config_path], ""), (["purge", "--wait", f"{URL}/a"], ""),
        (["reload"], ""), (["drain"], ""), (["status"], "draining"), (["resume"], ""),
        (["zone", "list"], "default"),
    ]:
        assert printed in succeed(client, *words, "--control", edge.control_path)
    assert edge.get("/b").hit and not edge.get("/a").hit


def test_the_announcer_of_one_version_announces_a_node_of_the_other(lab, binaries):
    def route():
        return edge.control("GET", "/v1/status").json()["anycast"]

    announcer, server = binaries
    host = lab.lan_host("node")
    config = {"service_addresses": SERVICE, "anycast": ANYCAST,
              "zones": {"site": {"hosts": "*", "origin": "http://127.0.0.1:1"}}}
    with HostedEdge(host, None, config, store="32M", binary=server) as edge:
        process = host.spawn(announcer, "announce", "--config", edge.config_path,
                             "--control", edge.control_path)
        edge.start()
        wait_until(lambda: route()["state"] == "announced", route)
        edge.control("POST", "/v1/drain")
        wait_until(lambda: route()["state"] == "withdrawn", route)
    process.terminate()

"""The cost of a relayed hit, beside HAProxy's `balance uri`. The hosts are network namespaces."""
import os
import statistics
import time
from pathlib import Path
from typing import Callable, NamedTuple

from harness import KIB, MIB, Seeded, certificate, tool
from harness.cluster import Cluster, Lab, Node
from harness.xdp import bpf_file_system
from rig import Workload, fetch_each, print_table, progress
from rig.load import generate
from rig.process import ON_SERVER_CORE, Daemon

OBJECTS = 100
WORKLOADS = {
    "small": Workload("1 KiB", KIB, objects=OBJECTS),
    "small-tls": Workload("1 KiB, TLS", KIB, "tls", objects=OBJECTS),
    "large": Workload("1 MiB", MIB, objects=OBJECTS, connections=16),
}


class HAProxy(Daemon):
    """Both of its servers are the owner, so that it has to hash and every request is a hit."""

    def __init__(self, host, owner):
        super().__init__()
        self.host, self.owner = host, owner
        self.pinning = [*host.prefix, *ON_SERVER_CORE]

    def address(self, protocol="http1"):
        return self.host.address, 80 if protocol == "http1" else 443

    def command(self):
        identity = self.write("identity.pem", "".join(Path(file).read_text()
                                                      for file in certificate()))
        proxies = "".join(f"""
            listen port{port}
                bind {self.host.address}:{port} {front}
                balance uri
                hash-type consistent
                http-reuse always
                server first {self.owner.host.address}:{port} {back}
                server second {self.owner.host.address}:{port} {back}
            """ for port, front, back in [(80, "", ""),
                                          (443, f"ssl crt {identity}", "ssl verify none")])
        return [tool("haproxy"), "-db", "-f", self.write("haproxy.cfg", f"""
            global
                nbthread 1
                maxconn 1000
                ssl-default-server-ciphersuites TLS_AES_128_GCM_SHA256
            defaults
                mode http
                option forwardfor
                option splice-auto
                timeout connect 5s
                timeout client 60s
                timeout server 60s
            {proxies}\n""")]


def start_haproxy(cluster, owner):
    host = cluster.lab.lan_host("haproxy")
    with host.entered():
        return cluster.enter_context(HAProxy(host, owner))


def start_sockmap(cluster, owner):
    pins = cluster.enter_context(bpf_file_system()) / "node"
    node = cluster.add_node(config={"kernel": {"sockmap": True, "pin_directory": pins}})
    node.metric("ringside_sockmap_connections")  # fails unless the programs are loaded
    return node


class Front(NamedTuple):
    """A way to reach the owner. start(cluster, owner) returns what has address(protocol)."""
    title: str
    start: Callable
    protocols: tuple = ("http1", "tls")


FRONTS = [
    Front("no relay: the owner itself", lambda cluster, owner: owner),
    Front("HAProxy, `balance uri`", start_haproxy),
    Front("Ringside's relay", lambda cluster, owner: cluster.add_node(
        config={"kernel": {"sockmap": False}})),
    Front("Ringside's sockmap", start_sockmap, ("http1",)),
]


def idle_seconds():
    """Of all cores. A tickless kernel measures idle time exactly, and only samples the rest."""
    ticks = Path("/proc/stat").read_text().split(None, 9)
    idle, waiting, stolen = int(ticks[4]), int(ticks[5]), int(ticks[8])
    return (idle + waiting + stolen) / os.sysconf("SC_CLK_TCK")


def time_front(front, workload, prefix, seconds):
    """(microseconds of the whole machine's CPU for each request, requests a second)"""
    started_s, idle_s = time.monotonic(), idle_seconds()
    load = generate(front, workload, prefix, seconds)
    busy_s = (time.monotonic() - started_s) * os.cpu_count() - (idle_seconds() - idle_s)
    if load.errors or not load.requests or load.received_bytes < load.requests * workload.size:
        raise RuntimeError(f"the run does not count: {load}")
    return busy_s * 1e6 / load.requests, load.requests / load.seconds


def report_kernel_share(node, workload):
    """Since the node started. Large responses are spliced by the daemon."""
    sent = node.metric("ringside_sockmap_segments_total", {"reason": "request"})
    answered = sent - node.metric("ringside_sockmap_retried_total")
    progress(f"{workload.title}: the kernel has relayed {answered:,.0f} requests, and its daemon "
             f"{node.metric('ringside_requests_total'):,.0f}")


def measure(settings, cluster, owner, fronts, workload):
    """{Front: median figures}"""
    prefix = cluster.path_owned_by(owner, file="")
    cluster.origin.serve(f"{prefix}*", Seeded(workload.size))
    runs = {row: [] for row in fronts if workload.protocol in row.protocols}
    for row in runs:
        fetch_each(fronts[row], workload.protocol, [f"{prefix}{n}" for n in range(OBJECTS)])
        generate(fronts[row], workload, prefix, 1)  # opens the pools
    fetches = cluster.origin.count()
    for number in range(settings.rounds):
        for row in list(runs)[::-1] if number % 2 else runs:
            runs[row].append(time_front(fronts[row], workload, prefix, settings.seconds))
            progress(f"{workload.title}: {row.title}: {runs[row][-1][0]:.1f} µs")
    for row in runs:
        if row.start is start_sockmap:
            report_kernel_share(fronts[row], workload)
    if cluster.origin.count() != fetches:
        raise RuntimeError("some requests were not hits")
    return {row: [statistics.median(column) for column in zip(*figures)]
            for row, figures in runs.items()}


def describe(figures, row):
    if row not in figures:
        return "n/a"
    cost_us, per_second = figures[row]
    added = "" if row == FRONTS[0] else f" ({cost_us - figures[FRONTS[0]][0]:+.1f})"
    return f"{cost_us:.1f}{added}, {per_second:,.0f}/s"


def run(settings):
    if os.geteuid() != 0:
        print("Skipped: network namespaces need root.")
        return
    Node.echoes_log = False
    workloads = settings.select(WORKLOADS)
    with Lab(etcd_members=1) as lab, lab.outside.entered(), Cluster(
            lab, config={"cluster": {"hot_rate": 0, "lease": "60s"}}, workers=1, store="512M",
            prefix=ON_SERVER_CORE) as cluster:
        owner = cluster.add_node()
        fronts = {row: row.start(cluster, owner) for row in FRONTS}
        results = [measure(settings, cluster, owner, fronts, workload) for workload in workloads]
    print_table("A relayed hit: µs of the whole machine's CPU (what the hop adds), and requests",
                ["in front of the owner", *(workload.title for workload in workloads)],
                [[row.title, *(describe(figures, row) for figures in results)] for row in FRONTS])

"""A cluster behind a BIRD router, each node with its own BIRD and announcer. It needs root.

    with AnycastSite() as site:
        a = site.nodes[0]
        site.get("/")                           # from beyond the router, on the service address
        a.kill()
        site.router.wait_for(a, "withdrawn")
"""
import contextlib
import ctypes
import json
import os
import re
import shutil
import signal
import subprocess
import threading
import time
from pathlib import Path

from .cluster import Cluster, Lab, merged
from .edge import BINARY, ringside
from .host import PATIENCE_S, ROOT, concurrently, scratch_folder, tool, wait_until
from .xdp import SERVICE, SERVICE6, add_client, bpf_file_system

PREFIX, PREFIX6 = "192.0.2.0/24", "2001:db8::/48"
PASSWORD = r"a\ b'; } # $x"
HEALTH = {"Host": "health.ringside.invalid"}

# Quick where waiting proves nothing, and patient where a loaded machine could look like a fault.
TEST_TIMES = {"converge": "1s", "hold_down": "0s", "max_hold_down": "0s", "watchdog": "4s",
              "probe": {"timeout": "2s", "rise": 2}}

_PTRACE_DETACH, _PTRACE_SEIZE, _PTRACE_INTERRUPT, _WAIT_ALL = 17, 0x4206, 0x4207, 0x40000000


@contextlib.contextmanager
def frozen(process):
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


@contextlib.contextmanager
def one_worker_frozen(edge):
    """Stops one thread, as a debugger would."""
    def trace(request):
        assert libc.ptrace(request, thread, None, None) == 0, os.strerror(ctypes.get_errno())

    libc = ctypes.CDLL(None, use_errno=True)
    thread = next(int(task.name) for task in Path(f"/proc/{edge.pid}/task").iterdir()
                  if (task / "comm").read_text() == "worker-1\n")
    trace(_PTRACE_SEIZE)
    trace(_PTRACE_INTERRUPT)
    os.waitpid(thread, _WAIT_ALL)
    try:
        yield
    finally:
        trace(_PTRACE_DETACH)


class Bird:
    """BIRD on a host, until its network closes."""

    def __init__(self, host, configuration=None):
        """It starts at once if it is given a configuration. `socket` is its control socket."""
        self.host, self._folder = host, scratch_folder()
        host.network.callback(shutil.rmtree, self._folder)
        self.socket = self._folder / "bird.ctl"
        if configuration:
            self.start(configuration)

    def start(self, configuration=None):
        file = self._folder / "bird.conf"
        if configuration:
            file.write_text(configuration)
        self.socket.unlink(missing_ok=True)
        self.process = self.host.spawn(tool("bird"), "-d", "-c", file, "-s", self.socket,
                                       stdout=subprocess.DEVNULL)
        wait_until(lambda: self.socket.exists() or self.process.poll() is not None, "BIRD")
        assert self.process.poll() is None, "BIRD refused its configuration"

    def ask(self, command):
        return subprocess.run([tool("birdc"), "-r", "-s", self.socket, command], text=True,
                              capture_output=True, timeout=PATIENCE_S).stdout

    def routes(self, prefix=PREFIX):
        """{next hop: {attribute: text}}"""
        found = re.split(r"^\s+via ", self.ask(f"show route {prefix} all"), flags=re.M)[1:]
        return {text.split()[0]: dict(re.findall(r"BGP\.(\w+): ?(.*)", text)) for text in found}

    def state_of(self, node):
        """The names that the announcer uses, if IPv4 and IPv6 agree."""
        states = {{None: "withdrawn", "0": "announced", "100": "degraded", "200": "leaving"}[
            self.routes(prefix).get(address, {}).get("med")]
            for prefix, address in [(PREFIX, node.host.address), (PREFIX6, node.host.address6)]}
        return states.pop() if len(states) == 1 else "changing"

    def wait_for(self, node, state):
        wait_until(lambda: self.state_of(node) == state,
                   lambda: f"{node} to be {state}, not {self.state_of(node)}")

    def next_hops(self):
        """Where the kernel sends packets for the IPv4 prefix."""
        return set(re.findall(r"via (\S+)", self.host.ip(f"route show {PREFIX}")))

    def counts(self, node):
        """(updates, withdrawals) received from a node since its IPv4 session came up."""
        text = next(text for text in self.ask("show protocols all").split("\n\n")
                    if f"Neighbor address: {node.host.address}\n" in text)
        return tuple(int(re.search(rf"Import {kind}:\s+(\d+)", text)[1])
                     for kind in ("updates", "withdraws"))


class Announcer:
    """`ringside announce` beside a HostedEdge."""

    def __init__(self, edge):
        self.edge, self.process = edge, None

    def start(self, **environment):
        self.process = self.edge.host.spawn(
            BINARY, "announce", "--config", self.edge.config_path,
            "--control", self.edge.control_path, env={**os.environ, **environment})
        return self

    def stop(self):
        """Requires a clean exit."""
        self.process.terminate()
        assert self.process.wait(PATIENCE_S) == 0

    def kill(self):
        self.process.kill()
        self.process.wait()

    def route(self):
        """The daemon's account of the route."""
        return json.loads(self.edge.control("GET", "/v1/status").text)["anycast"]

    def wait_for(self, state, reason=""):
        wait_until(lambda: (route := self.route())["state"] == state and reason in route["reason"],
                   lambda: f"{state}: {reason}, not {self.route()}")


class AnycastSite(Lab):
    """router (a Bird), visitor (a host beyond it), cluster, origin, and nodes.

    Each node has `bird` and `announcer`. `anycast` and `config` change each node's file.
    """

    def __init__(self, nodes=3, anycast=TEST_TIMES, config=None, bfd=False, xdp=False):
        super().__init__(etcd_members=1)
        try:
            self._pins = xdp and self.enter_context(bpf_file_system())
            self._start_router()
            neighbors = [{"address": address, "asn": 65000, "password": PASSWORD, "bfd": bfd}
                         for address in (self.router.host.address, self.router.host.address6)]
            self.cluster = self.enter_context(Cluster(self, config=merged({
                "service_addresses": [SERVICE, SERVICE6],
                "anycast": {"asn": 65001, "prefixes": [PREFIX, PREFIX6], "neighbors": neighbors,
                            "communities": ["65001:7", "65001:1:2"], **anycast}}, config),
                listen=["0.0.0.0:80", "[::]:80"], listen_tls="0.0.0.0:443"))
            self.origin, self.nodes = self.cluster.origin, self.cluster.nodes
            for _ in range(nodes):
                self._add_node()
            self.callback(self._stop_daemons)
            self.wait_for_all()
        except BaseException:
            self.close()
            raise

    def _start_router(self):
        host = self.lan_host("router")
        self.visitor = add_client(self, host, "wan")
        for family in "ipv4", "ipv6":
            host.sysctl(f"net.{family}.conf.all.forwarding", 1)
            host.sysctl(f"net.{family}.fib_multipath_hash_policy", 1)
        example = (ROOT / "image/anycast/router.conf").read_text()
        self.router = Bird(host, example.replace("change me", PASSWORD))

    def _stop_daemons(self):
        """All at once, and while their announcers can still withdraw for them."""
        running = self.cluster.running
        concurrently(lambda i: i < len(running) and running[i].stop(), len(self.nodes))

    def _xdp_options(self, host):
        # Without it, veth drops what XDP transmits.
        self.lan.host.run(tool("ethtool"), "-K", host.port, "gro", "on")
        return {"config": {"kernel": {"interfaces": "eth0",
                                      "pin_directory": self._pins / host.port}},
                "environment": {"LIBXDP_BPFFS": str(self._pins)}}

    def _add_node(self):
        host, router = self.lan_host("node"), self.router.host
        bird, options = Bird(host), self._xdp_options(host) if self._pins else {}
        node = self.cluster.add_node(host=host, start=False, **merged(
            options, {"config": {"anycast": {"bird_socket": bird.socket}}}))
        node.visitor = node.host
        node.host.ip(f"route add default via {router.address}",
                     f"route add default via {router.address6}")
        with host.entered():
            printed = ringside("announce", "--config", node.config_path, "--print-bird")
        assert printed.returncode == 0, printed.stderr
        node.bird = bird
        bird.start(printed.stdout)
        node.announcer = Announcer(node).start()
        node.start()

    def wait_for_all(self, state="announced"):
        for node in self.nodes:
            self.router.wait_for(node, state)

    def get(self, target, address=SERVICE, headers=None):
        with self.visitor.client((address, 80)) as client:
            return client.get(target, headers)

    @contextlib.contextmanager
    def load(self, work, threads=3):
        """Calls `work` again and again meanwhile. Gives a list of its results and exceptions."""
        def run():
            while not done.is_set():
                try:
                    results.append(work())
                except Exception as failure:
                    results.append(failure)
                time.sleep(0.01)

        done, results = threading.Event(), []
        running = [threading.Thread(target=run) for _ in range(threads)]
        for thread in running:
            thread.start()
        try:
            yield results
        finally:
            done.set()
            for thread in running:
                thread.join()

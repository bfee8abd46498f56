"""For how long new connections to a site of three fail after it has lost a node.

The nodes have XDP, BGP with BFD, and the default keys.
"""
import contextlib
import random
import statistics
import threading
import time

from harness import wait_until
from harness.anycast import AnycastSite, frozen
from harness.xdp import SERVICE, new_socket, wait_for_owners, without_power
from rig import print_table, progress

INTERVAL_S, PATIENCE_S, WATCH_S = 0.02, 1, 5
PATHS = [f"/{number}/object" for number in range(30)]

FAULTS = {
    "power loss": lambda site, node: without_power(site, node.host),
    "SIGSTOP of the daemon": lambda site, node: frozen(node.process),
}


def is_served(site):
    began = time.monotonic()
    with contextlib.suppress(OSError), new_socket(site.visitor, SERVICE) as connection:
        connection.settimeout(PATIENCE_S)
        connection.connect((SERVICE, 80))
        connection.sendall(f"HEAD {random.choice(PATHS)} HTTP/1.1\r\nHost: site\r\n\r\n".encode())
        return (connection.recv(4096).startswith(b"HTTP/1.1 200")
                and time.monotonic() - began < PATIENCE_S)
    return False


def measure(site, fault):
    """When the last connection that failed had begun, counted from the fault."""
    def visit():
        since = time.monotonic() - began
        if not is_served(site):
            failures.append(since)

    wait_until(lambda: len(site.router.next_hops()) == len(site.nodes), "all routes")
    wait_until(lambda: site.router.ask("show bfd sessions").count(" Up ") == 2 * len(site.nodes),
               "BFD")
    wait_for_owners(site.nodes, site.nodes)
    wait_until(lambda: all([is_served(site) for _ in PATHS])
               and all(node.metric("ringside_peer_up") == 2 for node in site.nodes), "calm")
    time.sleep(random.random() / 3)  # anywhere between two probes
    failures, visitors = [0], []
    with fault(site, site.nodes[0]):
        began = time.monotonic()
        while time.monotonic() - began < WATCH_S:
            visitors.append(threading.Thread(target=visit))
            visitors[-1].start()
            time.sleep(INTERVAL_S)
        for visitor in visitors:
            visitor.join()
    return max(failures)


def run(settings):
    rows = []
    # The hold-down delays only the return.
    with AnycastSite(anycast={"hold_down": "0s", "max_hold_down": "0s", "converge": "0s"},
                     config={"cluster": {"lease": "10s"}}, bfd=True, xdp=True) as site:
        for path in PATHS:
            site.origin.serve(path)
        for etcd in "up", "down":
            if etcd == "down":
                site.etcd.kill()
            for name, fault in FAULTS.items():
                progress(f"failover: {name}, etcd {etcd}")
                times = [measure(site, fault) for _ in range(settings.scale(5, 1))]
                rows.append((name, etcd, f"{statistics.median(times):.2f} s",
                             f"{max(times):.2f} s"))
    print_table(f"From a fault to the last new connection that had no answer within {PATIENCE_S} s",
                ["fault", "etcd", "median", "worst"], rows)

"""The time from a node's fault until its route has left the router, with the default keys."""
import contextlib
import random
import statistics
import time

from harness import wait_until
from harness.anycast import AnycastSite, frozen, one_worker_frozen
from rig import print_table, progress


@contextlib.contextmanager
def killed(process, revive):
    process.kill()
    yield
    revive()


def restart(node):
    node.wait_for_exit(-9)
    node.start()


def restart_announcer(node):
    node.announcer.process.wait()
    node.announcer.start()


FAULTS = {
    "kill -9 of the daemon": lambda node: killed(node.process, lambda: restart(node)),
    "SIGSTOP of the daemon": lambda node: frozen(node.process),
    "one hung worker": one_worker_frozen,
    "kill -9 of the announcer": lambda node: killed(node.announcer.process,
                                                    lambda: restart_announcer(node)),
}


def measure(site, fault):
    node = site.nodes[0]
    wait_until(lambda: len(site.router.next_hops()) == len(site.nodes), "all routes")
    time.sleep(random.random() / 4)  # anywhere between two probes
    began = time.monotonic()
    with fault(node):
        wait_until(lambda: node.host.address not in site.router.next_hops(), "the withdrawal")
        return time.monotonic() - began


def run(settings):
    rows = []
    # The hold-down delays only the return.
    with AnycastSite(anycast={"hold_down": "0s", "converge": "0s"}) as site:
        for name, fault in FAULTS.items():
            progress(f"anycast: {name}")
            times = [measure(site, fault) for _ in range(settings.scale(5, 1))]
            rows.append((name, f"{statistics.median(times):.2f} s", f"{max(times):.2f} s"))
    print_table("From a fault to the route's removal at the router",
                ["fault", "median", "worst"], rows)

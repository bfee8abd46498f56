"""Purges in a cluster of three, with a three-member etcd, all on this machine. It needs root."""
import itertools
import json
import statistics
import time

from harness import Client, concurrently
from harness.cluster import Lab
from harness.tiers import purge, wait_for_standing
from rig import print_table

CALLERS = 48


def send(client, name, wait, batch):
    """Seconds until the answer."""
    rules = [{"url": f"http://localhost/{name}/{number}"} for number in range(batch)]
    body = json.dumps({"rules": rules, "wait": wait})
    started = time.monotonic()
    response = client.request("POST", "/v1/purge", None, body)
    assert response.status == 200, response.text
    return time.monotonic() - started


def keep_purging(node, caller, seconds, wait, batch):
    deadline = time.monotonic() + seconds
    with Client(node.control_path) as client:
        running = itertools.takewhile(lambda _: time.monotonic() < deadline, itertools.count())
        return [send(client, f"{caller}/{number}", wait, batch) for number in running]


def measure(title, nodes, callers, seconds, wait, batch=1):
    """The rate counts the time until every node has applied the last purge."""
    before = [node.metric("ringside_purges_total") for node in nodes]
    started = time.monotonic()
    times = sum(concurrently(lambda caller: keep_purging(nodes[caller % len(nodes)], caller,
                                                         seconds, wait, batch), callers), [])
    purge(nodes[0], "/last", wait=True)
    rate = batch * len(times) / (time.monotonic() - started)
    for node, count in zip(nodes, before):
        assert node.metric("ringside_purges_total") > count + batch * len(times)
    percentiles = statistics.quantiles(times, n=100, method="inclusive")
    return [title, f"{rate:,.0f}", f"{percentiles[49] * 1000:.1f}", f"{percentiles[98] * 1000:.1f}"]


def run(settings):
    seconds = settings.scale(3 * settings.seconds, 1)
    with Lab() as lab, lab.cluster(config={"audit_log": "audit.log"}) as cluster:
        wait_for_standing("current", *cluster.nodes)
        rows = [measure("one caller, until applied everywhere", cluster.nodes, 1, seconds, True),
                measure(f"{CALLERS} callers, until acknowledged", cluster.nodes, CALLERS, seconds,
                        False),
                measure(f"{CALLERS} callers, until applied everywhere", cluster.nodes, CALLERS,
                        seconds, True),
                measure("3 callers, 20 purges a call, until applied everywhere", cluster.nodes, 3,
                        seconds, True, batch=20)]
    print_table("Purges in a cluster of three, with etcd's data in memory",
                ["load", "purges per second", "median, ms", "p99, ms"], rows)

"""Rounds of mixed traffic and faults. After each, the daemon must be as small as after the first.

A wrong byte, a purged version, a request that hangs or a sanitizer's report ends the run.
"""
import argparse
import collections
import os
import random
import re
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import rush
import visitors
from dials import FAIL_ONE_IN, FAILURES, HEAP_BYTES, POOLED_BYTES, shared_dials
from harness import (BINARY, KIB, MIB, PROTOCOLS, Client, Cut, Edge, Origin, RawClient, authority,
                     wait_until)
from site_model import FAULTS, Site

STORE_BYTES = 32 * MIB
LONGEST_ROUND_S = 20
MAX_EXTRA_ROUNDS = 30
RUSH_CLIENTS = 8

# For the hot table, whose objects the allocator rounds up, and for the purge rules.
HEAP_SLACK_BYTES = 512 * KIB

# A run goes on until each of these has happened, and fails if one will not.
INGREDIENTS = [
    "wraps of the store", "purges", "reloads", "slow clients", "vanished clients", "uploads",
    "failed allocations", "shed for memory", "hits", "fill joins", "fill refills",
    "compressed objects", "inflated responses", ("status", 206), ("status", 304),
    *(("origin's", fault) for fault in FAULTS),
    *((kind, protocol) for kind in ("large bodies", "small misses") for protocol in PROTOCOLS),
]

ROUTINE = re.compile(r"ringside: (audit:|reloaded:|origin )")


class SoakedEdge(Edge):
    """It neither keeps its clients nor echoes its log: there is too much of both."""

    echoes_log = False

    def client(self, protocol="http1", **options):
        return Client(self.address(protocol), protocol, **options)

    def raw(self, protocol="http1", **options):
        return RawClient(self.address(protocol), protocol, **options)


def configuration(origin, rush_origin, **overrides):
    """Each is a little different, so that a reload has something to replace."""
    return {
        "hot_table_size": "2MiB", "fill_memory": "24MiB",
        "client_memory": random.choice(["2MiB", "64MiB", "64MiB", "64MiB"]),
        "access_log": {"file": "/dev/null"},
        "zones": {"site": {"hosts": "*", "origin": {
            "urls": [origin.url], "max_connections": random.choice([6, 64, 64]),
            "progress_timeout": "5s"}},
            "rush": {"hosts": rush.HOST.decode(), "origin": rush_origin.url}},
        **overrides,
    }


class Soak:
    def __init__(self, edge, origin, rush_origin, rushers, dials):
        self.edge, self.origin, self.dials = edge, origin, dials
        self.rush_origin, self.rushers = rush_origin, rushers
        self.site = Site(origin)
        self.tally = collections.Counter()

    def reload(self, edge, site, tally, **overrides):
        time.sleep(0.5)
        edge.write_config(configuration(self.origin, self.rush_origin, **overrides))
        tally["reloads"] += edge.control("POST", "/v1/reload").status == 200
        self.origin.requests.clear()
        if random.random() < 0.1:
            self.origin.close_connections()

    def run_round(self, seconds, fail_one_in):
        activities = [*[visitors.browse] * 6, visitors.dawdle, visitors.dawdle, visitors.vanish,
                      visitors.upload, visitors.publish, self.reload]
        tallies = [collections.Counter() for _ in activities]
        over = threading.Event()
        self.site.is_flaky, self.dials[FAIL_ONE_IN] = True, fail_one_in
        addresses = {protocol: self.edge.address(protocol) for protocol in PROTOCOLS}
        rushes = [self.rushers.submit(rush.run, addresses, authority().cert, seconds)
                  for _ in range(RUSH_CLIENTS)]
        with ThreadPoolExecutor(len(activities)) as pool:
            runs = [pool.submit(visitors.repeat, activity, self.edge, self.site, tally, over.is_set)
                    for activity, tally in zip(activities, tallies)]
            for run in runs + rushes:
                run.add_done_callback(lambda _: over.set())
            over.wait(seconds)
            over.set()
        self.site.is_flaky, self.dials[FAIL_ONE_IN] = False, 0
        for run in runs:
            run.result()
        tallies += [run.result() for run in rushes]
        self.tally += sum(tallies, collections.Counter())

    def check_recovery(self):
        """With the faults gone, items are served whole as soon as the origin is trusted again."""
        def serves(item):
            try:
                with self.edge.client(random.choice(PROTOCOLS)) as client:
                    return visitors.Visit(client, item, plain=True).check(self.tally)
            except Cut:
                return False
        self.reload(self.edge, self.site, self.tally, client_memory="64MiB")
        for item in random.sample(self.site.items, 12):
            wait_until(lambda: serves(item), f"a whole response for {item}")

    def come_to_rest(self):
        for gauge in ("connections", "fills", "fill_bytes", "client_memory_bytes",
                      "disk_queued_bytes"):
            self.edge.wait_for_metric(f"ringside_{gauge}", equals=0)
        self.origin.close_connections()

    def footprint(self):
        """(descriptors, bytes of heap outside the hot table and the pools)"""
        descriptors = len(os.listdir(f"/proc/{self.edge.pid}/fd"))
        self.dials[HEAP_BYTES] = 0
        hot_bytes = self.edge.metric("ringside_hot_bytes")
        wait_until(lambda: self.dials[HEAP_BYTES])
        return descriptors, self.dials[HEAP_BYTES] - self.dials[POOLED_BYTES] - int(hot_bytes)

    def expect_footprint(self, descriptors, heap_bytes):
        """It waits for sockets to close."""
        def is_flat():
            now = self.footprint()
            return now[0] <= descriptors and now[1] <= heap_bytes + HEAP_SLACK_BYTES and now
        return wait_until(is_flat, lambda: f"{descriptors} descriptors and {heap_bytes} bytes of "
                                           f"heap, as at first, not {self.footprint()}")

    def run(self, seconds):
        rounds = max(2, round(seconds / LONGEST_ROUND_S))
        first = None
        for number in range(rounds + MAX_EXTRA_ROUNDS):
            with self.rush_origin:
                self.run_round(seconds / rounds, [1000, 100, 0, 300][number % 4])
                self.check_recovery()
                self.come_to_rest()
            now = self.expect_footprint(*(first or self.footprint()))
            first = tuple(map(min, first or now, now))
            self.count()
            print(f"round {number + 1} of {rounds}: {now[0]} descriptors, {now[1] // KIB} KiB of "
                  f"heap, and {self.dials[POOLED_BYTES] // KIB} KiB in pools", flush=True)
            missing = [ingredient for ingredient in INGREDIENTS if not self.tally[ingredient]]
            if number + 1 >= rounds:
                if not missing:
                    break
                print(f"going on for {missing}", flush=True)
        assert not missing, f"these never happened: {missing}"
        whole = sum(self.tally["whole", protocol] for protocol in PROTOCOLS)
        failed = sum(self.tally["status", status] for status in visitors.FAILURES)
        assert whole > failed + self.tally["cut"], "the faults left too little to check"

    def count(self):
        """Adds what others have counted to the tally."""
        edge = self.edge
        self.tally["failed allocations"] = self.dials[FAILURES]
        self.tally["wraps of the store"] = int(edge.metric("ringside_disk_laps"))
        self.tally["shed for memory"] = int(
            edge.metric("ringside_connections_closed_total", {"reason": "memory"}))
        for name in ("fill_joins", "fill_refills", "compressed_objects", "inflated_responses"):
            self.tally[name.replace("_", " ")] = int(edge.metric(f"ringside_{name}_total"))
        for fault in FAULTS:
            self.tally["origin's", fault] = self.site.faults[fault]

    def report(self):
        for name, count in sorted((" ".join(map(str, key)) if type(key) is tuple else key, count)
                                  for key, count in self.tally.items()):
            print(f"{count:>16,}  {name}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    seconds = parser.parse_args().seconds
    rush_origin = rush.Origin()
    with (shared_dials() as (dials, environment), Origin() as origin,
          ProcessPoolExecutor(RUSH_CLIENTS, rush.PROCESSES) as rushers):
        with SoakedEdge(origin=None, config=configuration(origin, rush_origin), workers=3,
                        store=str(STORE_BYTES), environment=environment).start() as edge:
            soak = Soak(edge, origin, rush_origin, rushers, dials)
            try:
                soak.run(seconds)
            except BaseException:
                notable = [line for line in edge.log if not ROUTINE.match(line)]
                print("\n".join(notable[-80:]), file=sys.stderr)
                raise
            soak.report()
    print(f"{BINARY.parts[-4]}: passed {seconds:g} s of traffic")


if __name__ == "__main__":
    main()

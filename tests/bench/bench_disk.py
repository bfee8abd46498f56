"""Hits on a set several times the memory that each server may use, page cache included.

Needs root, and a $TMPDIR that is on a disk.
"""
import contextlib

from harness import KIB, MIB
from harness.cgroup import MemoryCgroup
from rig import FileOrigin, Ringside, Workload, lead, print_table, race
from rig.servers import Nginx

LIMIT = 256 * MIB
SET_SIZE = 4 * LIMIT


class PlainNginx(Nginx):
    # With tcp_nopush, the tail of a 64 KiB response waits 40 ms for an acknowledgement.
    file_settings = "tcp_nopush off;"


class ThreadedNginx(PlainNginx):
    """Its worker does not wait for the disk."""

    title = "nginx, `aio threads`"
    file_settings = PlainNginx.file_settings + " aio threads;"


ENTRANTS = {"ringside": [Ringside], "nginx": [PlainNginx, ThreadedNginx]}


def workloads(settings):
    # At smoke scale the set fits in the limit.
    total = settings.scale(SET_SIZE, 16 * MIB)
    return settings.select({
        name: Workload(f"{text} hits over {total // size:,} objects", size, objects=total // size,
                       connections=connections, cold=not settings.smoke)
        for name, text, size, connections in [("small", "64 KiB", 64 * KIB, 64),
                                              ("large", "1 MiB", MIB, 16)]})


def measure(settings, origin, workload):
    with contextlib.ExitStack() as stack:
        servers = {kind.title: stack.enter_context(
            kind(origin, stack.enter_context(MemoryCgroup(LIMIT)).prefix))
            for name in settings.servers for kind in ENTRANTS.get(name, [])}
        return race(settings, origin, workload, servers)


def cells(score):
    return [f"{score.per_cpu_second:,.0f}", f"{score.per_second:,.0f}", f"{score.p99_ms:.1f} ms",
            f"{score.disk_share:.2f}"] if score else ["errors"] * 4


def run(settings):
    with FileOrigin() as origin:
        results = {row.title: measure(settings, origin, row) for row in workloads(settings)}
    print_table(f"Cold reads, with {LIMIT // MIB} MiB of memory for each server",
                ["workload", "server", "per CPU second", "per second", "p99",
                 "bytes read per byte served", "against the best rival", "turns ahead"],
                [[title, server, *cells(score),
                  *(lead(scores) if server == Ringside.title else ["", ""])]
                 for title, scores in results.items() for server, score in scores.items()])
    if not all(scores.get(Ringside.title, True) for scores in results.values()):
        raise RuntimeError("Ringside had too many runs that do not count")

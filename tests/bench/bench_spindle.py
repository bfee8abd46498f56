"""Cold playback from one hard disk, modelled from the block requests of a loop device.

Needs root.
"""
import contextlib
import time
from typing import NamedTuple

from rig import print_table, progress
from spindle.caches import CACHES
from spindle.device import Trace, hard_disk
from spindle.library import Library
from spindle.model import BYTES_PER_S, Cost, cost
from spindle.viewers import watch
from spindle.workloads import ROWS, Catalogue


class Score(NamedTuple):
    cost: Cost
    objects: int
    bytes_sent: int
    origin_bytes_per_s: float

    @property
    def megabytes_per_s(self):
        return self.bytes_sent / self.cost.seconds / 1e6

    @property
    def seeks_each(self):
        return self.cost.seeks / self.objects

    @property
    def read_per_sent(self):
        return self.cost.bytes_read / self.bytes_sent


class NotStored(Exception):
    pass


@contextlib.contextmanager
def only_hits(origin, visits):
    earlier = len(origin.asked)
    yield
    paths = {fetch.path for visit in visits for fetch in visit}
    if missed := paths.intersection(origin.asked[earlier:]):
        raise NotStored(f"{len(missed)} of {len(paths)} objects came from the origin again")


def measure(kind, workload, speedup, origin_bytes_per_s):
    pace = workload.fill_bytes_per_s
    with hard_disk() as device, \
            Library(workload.stored + workload.arriving, device, origin_bytes_per_s) as origin, \
            contextlib.closing(kind(origin, device)) as cache:
        with cache.running(to_fill=True) as address:
            watch(address, workload.stored, bytes_per_s=pace and pace * speedup)
        with cache.running() as address:
            with only_hits(origin, workload.played), Trace(device) as trace:
                watch(address, workload.played, workload.arriving)
                if workload.arriving:
                    cache.flush()
            # A cache must not save seeks by declining to store.
            with only_hits(origin, workload.arriving):
                watch(address, workload.arriving)
    fetches = [fetch for visit in workload.played for fetch in visit]
    score = Score(cost(trace.requests), len({fetch.path for fetch in fetches}),
                  sum(len(fetch.span) for fetch in fetches), origin_bytes_per_s)
    if score.read_per_sent < 1:
        raise RuntimeError(f"{kind.title} was not cold: it read {score.cost.bytes_read} bytes "
                           f"and sent {score.bytes_sent}")
    return score


def try_measuring(kind, title, workload, speedup):
    """A Score, or None if the cache does not store everything even from a slower origin."""
    for slowdown in 1, 2, 4:
        began = time.monotonic()
        try:
            score = measure(kind, workload, speedup, BYTES_PER_S / slowdown)
        except NotStored as reason:
            progress(f"{title}, {kind.title}: does not count: {reason}")
            continue
        progress(f"{title}, {kind.title}: {score.megabytes_per_s:.0f} MB/s, {score.cost}, "
                 f"in {time.monotonic() - began:.0f} s")
        return score


def run(settings):
    kinds = [kind for name in settings.servers for kind in CACHES.get(name, [])]
    if not kinds:
        raise ValueError(f"none of those servers uses a disk here; there are {', '.join(CACHES)}")
    results = {}
    for title, build in settings.select(ROWS):
        workload = build(Catalogue(settings.seed, shrink=settings.scale(1, 8)))
        results[title] = {kind.title: try_measuring(kind, title, workload, settings.speedup)
                          for kind in kinds}
    caches = list(next(iter(results.values())))
    print_table("MB/s from one hard disk", ["workload", *caches],
                [[title, *(f"{score.megabytes_per_s:.{int(score.megabytes_per_s < 10)}f}"
                           if score else "not stored" for score in scores.values())]
                 for title, scores in results.items()])
    print_table("Seeks for each object, and bytes read for each byte sent", ["workload", *caches],
                [[title, *(f"{score.seeks_each:.2f}; {score.read_per_sent:.2f}"
                           if score else "not stored" for score in scores.values())]
                 for title, scores in results.items()])
    for title, scores in results.items():
        for cache, score in scores.items():
            if score and score.origin_bytes_per_s < BYTES_PER_S:
                print(f'\nIn the row "{title}", {cache} stored everything only once the origin '
                      f"was slowed to {score.origin_bytes_per_s / 1e6:.0f} MB/s.")
    if not all(score for scores in results.values() for score in scores.values()):
        raise RuntimeError("a cache went to the origin during playback")

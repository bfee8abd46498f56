"""Times several servers on one workload, taking turns. docs/performance.md gives the method."""
import functools
import itertools
import operator
import statistics
import subprocess
from typing import NamedTuple

from .load import Spoiled, fetch_each, generate
from .paced import fill
from .process import cpu_seconds, cpu_seconds_at_rest, disk_bytes_read
from .report import progress
from .servers import Ringside

SPARE_ROUNDS = 2
# The machine's speed drifts by more than the servers' handshakes differ. Short turns even that out.
HANDSHAKE_TURNS = 12
# Until its RAM cache is full, a server pays for fresh pages instead of evictions.
MISS_WARMING_SECONDS = 4
STORED_SAMPLE = 200
LEAST_COLD_SHARE = 0.5

_serials = itertools.count()


class Score(NamedTuple):
    per_cpu_second: float
    per_second: float
    p99_ms: float
    disk_share: float  # bytes read from the disk for each byte served, in a cold workload
    runs: tuple = ()  # in a median, per_cpu_second of each run


def race(settings, origin, workload, servers):
    """For a dict of running servers, a dict of median Scores."""
    prefix = origin.offer(workload.size)
    for server in servers.values():
        fill(server, origin, workload, prefix)
        if workload.objects and not settings.smoke:
            generate(server, workload, prefix, 1)
        elif not settings.smoke:
            generate(server, workload, f"{prefix}warm{next(_serials)}-", MISS_WARMING_SECONDS)
    turns = HANDSHAKE_TURNS if workload.reconnect and not settings.smoke else 1
    runs = take_turns(workload.title, settings.rounds * turns, {
        name: functools.partial(time_run, server, origin, workload, settings.seconds / turns)
        for name, server in servers.items()})
    return {name: median(scores) for name, scores in runs.items()}


def take_turns(title, rounds, entrants):
    """For a dict of functions that each time one run, a dict of lists of Scores.

    A spoiled run is repeated. An entrant that runs out of spare rounds has None.
    """
    runs = {name: [] for name in entrants}
    for number in range(rounds + SPARE_ROUNDS):
        names = [name for name in entrants if len(runs[name]) < rounds]
        for name in names[::-1] if number % 2 else names:
            try:
                runs[name].append(entrants[name]())
            except Spoiled as reason:
                progress(f"{title}: {name}: does not count: {reason}")
    for name, scores in runs.items():
        rates = " ".join(f"{score.per_cpu_second:.0f}" for score in scores)
        progress(f"{title}: {name}: {rates} a CPU second")
    return {name: scores if len(scores) == rounds else None for name, scores in runs.items()}


def median(scores):
    if not scores:
        return None
    *figures, _ = zip(*scores)
    return Score(*map(statistics.median, figures), runs=figures[0])


def lead(scores):
    """Two cells: Ringside against the best of the others, and the turns in which it was ahead.

    The keys are the servers' titles.
    """
    rivals = [score for name, score in scores.items() if score and name != Ringside.title]
    ours = scores.get(Ringside.title)
    if not ours or not rivals:
        return ["", ""]
    best = max(rivals, key=lambda score: score.per_cpu_second)
    return [f"{ours.per_cpu_second / best.per_cpu_second:.2f}x",
            f"{sum(map(operator.gt, ours.runs, best.runs))} of {len(ours.runs)}"]


def time_run(server, origin, workload, seconds, generator=generate):
    """A Score for one call of the generator, unless the run is Spoiled."""
    prefix = origin.offer(workload.size) + ("" if workload.objects else f"run{next(_serials)}-")
    # The kernel must not still be writing back what the previous server stored.
    subprocess.run(["sync", "-f", server.folder], check=True)
    disk_bytes = workload.cold and disk_bytes_read(server.pid)
    fetches, cpu_s = origin.requests(), cpu_seconds(server.pid)
    load = generator(server, workload, prefix, seconds)
    # A slow server is still fetching for the requests that the generator abandoned.
    cpu_s, fetches = cpu_seconds_at_rest(server.pid) - cpu_s, origin.requests() - fetches
    disk_bytes = workload.cold and disk_bytes_read(server.pid) - disk_bytes
    if load.errors or not load.requests:
        raise Spoiled(f"{load.errors} errors, {load.requests} responses")
    if load.received_bytes < load.requests * workload.size:
        raise Spoiled("short responses")
    if workload.objects and fetches:
        raise Spoiled(f"{fetches} requests reached the origin")
    if not workload.objects:
        _check_stored(server, origin, workload, prefix, load.requests)
    disk_share = disk_bytes / (load.requests * workload.size)
    if workload.cold and disk_share < LEAST_COLD_SHARE:
        raise Spoiled(f"only {disk_share:.0%} of the bytes came from a disk")
    return Score(load.requests / cpu_s, load.requests / load.seconds, load.p99_ms, disk_share)


def _check_stored(server, origin, workload, prefix, count):
    """Misses are cheap for a cache that does not store them. It may lose 1%."""
    # wrk does not send the first path that it makes, and abandons those under way at the end.
    numbers = range(2, max(count - workload.connections, 3))
    sample = [f"{prefix}{number}" for number in numbers[::len(numbers) // STORED_SAMPLE + 1]]
    fetches = origin.requests()
    fetch_each(server, workload.protocol, sample)
    lost = origin.requests() - fetches
    if lost > len(sample) / 100:
        raise Spoiled(f"{lost} of {len(sample)} sampled objects were not stored")

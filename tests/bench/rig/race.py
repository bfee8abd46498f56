"""Times several servers on one workload, taking turns. docs/performance.md gives the method."""
import statistics
import subprocess
from typing import NamedTuple

from .load import fetch_each, generate
from .process import cpu_seconds
from .report import progress

SPARE_ROUNDS = 2
STORED_SAMPLE = 200


class Score(NamedTuple):
    per_cpu_second: float
    per_second: float
    p99_ms: float


class Spoiled(Exception):
    """The run does not count."""


def race(settings, origin, workload, servers):
    """For a dict of running servers, a dict of median Scores.

    A spoiled run is repeated. A server that runs out of spare rounds scores None.
    """
    prefix = origin.offer(workload.size)
    for server in servers.values():
        fetch_each(server, workload.protocol,
                   [f"{prefix}{number}" for number in range(workload.objects or 1)])
        if workload.objects and not settings.smoke:
            generate(server, workload, prefix, 1)
    scores = {name: [] for name in servers}
    for number in range(settings.rounds + SPARE_ROUNDS):
        names = [name for name in servers if len(scores[name]) < settings.rounds]
        paths = prefix if workload.objects else f"{prefix}round{number}-"
        for name in names[::-1] if number % 2 else names:
            try:
                scores[name].append(_time(servers[name], origin, workload, paths, settings.seconds))
                outcome = f"{scores[name][-1].per_cpu_second:.0f} a CPU second"
            except Spoiled as reason:
                outcome = f"does not count: {reason}"
            progress(f"{workload.title}: {name}: {outcome}")
    return {name: Score(*map(statistics.median, zip(*runs))) if len(runs) == settings.rounds
            else None for name, runs in scores.items()}


def _time(server, origin, workload, prefix, seconds):
    # The kernel must not still be writing back what the previous server stored.
    subprocess.run(["sync", "-f", server.folder], check=True)
    fetches, cpu_s = origin.requests(), cpu_seconds(server.pid)
    load = generate(server, workload, prefix, seconds)
    cpu_s, fetches = cpu_seconds(server.pid) - cpu_s, origin.requests() - fetches
    if load.errors or not load.requests:
        raise Spoiled(f"{load.errors} errors, {load.requests} responses")
    if load.received_bytes < load.requests * workload.size:
        raise Spoiled("short responses")
    if workload.objects and fetches:
        raise Spoiled(f"{fetches} requests reached the origin")
    if not workload.objects:
        _check_stored(server, origin, workload, prefix, load.requests)
    return Score(load.requests / cpu_s, load.requests / load.seconds, load.p99_ms)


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

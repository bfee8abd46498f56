"""p99 at half of peak load, for the first of the servers: Ringside unless told otherwise."""
import functools

from rig import (SERVERS, FileOrigin, median, print_table, race, standard_workloads, take_turns,
                 time_run)
from rig.paced import generate_at
from rig.process import cores_awake

# A virtual machine's host may stop a core for 1% of the time, which alone decides a long run's p99.
BRIEF_SECONDS = 0.25
BRIEF_RUNS_PER_ROUND = 3


def measure(settings, origin, workload, name):
    with SERVERS[name](origin) as server:
        peak = race(settings, origin, workload, {name: server})[name]
        assert peak, "too many runs did not count"
        paced = functools.partial(generate_at, round(peak.per_second / 2))

        def at_half_load(rounds, seconds):
            runs = take_turns(f"{workload.title}, half load", rounds, {
                name: lambda: time_run(server, origin, workload, seconds, paced)})[name]
            assert runs, "too many runs did not count"
            return median(runs)
        with cores_awake():
            whole = at_half_load(settings.rounds, settings.seconds)
            brief = at_half_load(settings.rounds * BRIEF_RUNS_PER_ROUND, BRIEF_SECONDS)
    return [workload.title, f"{peak.per_second:,.0f}", f"{whole.per_second:,.0f}",
            f"{whole.p99_ms:.2f} ms", f"{brief.p99_ms:.2f} ms"]


def run(settings):
    name = settings.servers[0]
    workloads = settings.select({
        row: workload for row, workload in standard_workloads(settings).items()
        if not workload.reconnect and workload.protocol in SERVERS[name].protocols})
    with FileOrigin() as origin:
        rows = [measure(settings, origin, workload, name) for workload in workloads]
    print_table(f"{SERVERS[name].title} at half of peak load",
                ["workload", "peak, per second", "paced, per second", "p99",
                 f"p99 in runs of {BRIEF_SECONDS} s"], rows)

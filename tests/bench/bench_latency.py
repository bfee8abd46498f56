"""p99 at half of peak load, for the first of the servers: Ringside unless told otherwise."""
import functools

from rig import (SERVERS, FileOrigin, median, print_table, race, standard_workloads, take_turns,
                 time_run)
from rig.paced import generate_at
from rig.process import cores_awake


def measure(settings, origin, workload, name):
    with SERVERS[name](origin) as server:
        peak = race(settings, origin, workload, {name: server})[name]
        assert peak, "too many runs did not count"
        paced = functools.partial(generate_at, round(peak.per_second / 2))
        with cores_awake():
            runs = take_turns(f"{workload.title}, half load", settings.rounds, {
                name: lambda: time_run(server, origin, workload, settings.seconds, paced)})[name]
    assert runs, "too many runs did not count"
    half = median(runs)
    return [workload.title, f"{peak.per_second:,.0f}", f"{half.per_second:,.0f}",
            f"{half.p99_ms:.2f} ms", f"{max(run.p99_ms for run in runs):.2f} ms"]


def run(settings):
    name = settings.servers[0]
    workloads = settings.select({
        row: workload for row, workload in standard_workloads(settings).items()
        if not workload.reconnect and workload.protocol in SERVERS[name].protocols})
    with FileOrigin() as origin:
        rows = [measure(settings, origin, workload, name) for workload in workloads]
    print_table(f"{SERVERS[name].title} at half of peak load",
                ["workload", "peak, per second", "paced, per second", "p99", "in the worst round"],
                rows)

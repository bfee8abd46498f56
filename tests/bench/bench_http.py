"""Ringside beside nginx, Varnish and Traffic Server."""
import contextlib

from rig import SERVERS, FileOrigin, Ringside, lead, print_table, race, standard_workloads
from rig.plot import draw


def measure(settings, origin, workload, kinds):
    with contextlib.ExitStack() as stack:
        servers = {kind.title: stack.enter_context(kind(origin)) for kind in kinds
                   if workload.protocol in kind.protocols}
        return race(settings, origin, workload, servers)


def run(settings):
    kinds = [SERVERS[name] for name in settings.servers]
    with FileOrigin() as origin:
        results = {row.title: measure(settings, origin, row, kinds)
                   for row in settings.select(standard_workloads(settings))}
    names = [kind.title for kind in kinds]

    def cells(scores, text):
        return ["n/a" if name not in scores else text.format(scores[name]) if scores[name]
                else "errors" for name in names]
    print_table("Requests per second of server CPU time",
                ["workload", *names, "against the best rival", "turns ahead"],
                [[title, *cells(scores, "{0.per_cpu_second:,.0f}"), *lead(scores)]
                 for title, scores in results.items()])
    print_table("Requests per second of wall time, and p99 latency", ["workload", *names],
                [[title, *cells(scores, "{0.per_second:,.0f}, {0.p99_ms:.1f} ms")]
                 for title, scores in results.items()])
    if not all(scores.get(Ringside.title, True) for scores in results.values()):
        raise RuntimeError("Ringside had too many runs that do not count")
    if settings.plot:
        draw(settings.plot, {title: {name: score.per_cpu_second for name, score in scores.items()
                                     if score} for title, scores in results.items()})

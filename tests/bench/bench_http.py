"""Ringside beside nginx, Varnish and Traffic Server."""
import contextlib

from harness import KIB, MIB
from rig import SERVERS, FileOrigin, Workload, print_table, race


def workloads(settings):
    many = settings.scale(20_000, 200)
    return settings.select({
        "small": Workload("1 KiB hit", KIB),
        "small-tls": Workload("1 KiB hit, TLS 1.3", KIB, "tls"),
        "many": Workload(f"16 KiB hits over {many:,} objects", 16 * KIB, objects=many),
        "large": Workload("1 MiB hit", MIB, connections=16),
        "large-tls": Workload("1 MiB hit, TLS 1.3", MIB, "tls", connections=16),
        "miss": Workload("16 KiB misses, all stored", 16 * KIB, objects=0),
        "h2": Workload("1 KiB hit, HTTP/2", KIB, "h2", connections=16),
        "handshake": Workload("1 KiB hit, new TLS connection", KIB, "tls", connections=16,
                              reconnect=True),
    })


def measure(settings, origin, workload):
    with contextlib.ExitStack() as stack:
        servers = {name: stack.enter_context(SERVERS[name](origin)) for name in settings.servers
                   if workload.protocol in SERVERS[name].protocols}
        return race(settings, origin, workload, servers)


def lead(scores):
    rivals = [score.per_cpu_second for name, score in scores.items()
              if score and name != "ringside"]
    ours = scores.get("ringside")
    return f"{ours.per_cpu_second / max(rivals):.2f}x" if ours and rivals else ""


def run(settings):
    with FileOrigin() as origin:
        results = {row.title: measure(settings, origin, row) for row in workloads(settings)}

    def cells(scores, text):
        return ["n/a" if name not in scores else text.format(scores[name]) if scores[name]
                else "errors" for name in settings.servers]
    columns = ["workload", *(SERVERS[name].title for name in settings.servers)]
    print_table("Requests per second of server CPU time", [*columns, "against the best rival"],
                [[title, *cells(scores, "{0.per_cpu_second:,.0f}"), lead(scores)]
                 for title, scores in results.items()])
    print_table("Requests per second of wall time, and p99 latency", columns,
                [[title, *cells(scores, "{0.per_second:,.0f}, {0.p99_ms:.1f} ms")]
                 for title, scores in results.items()])
    if not all(scores.get("ringside", True) for scores in results.values()):
        raise RuntimeError("Ringside had too many runs that do not count")

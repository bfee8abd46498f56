"""Hits cost the same with 100,000 purge rules outstanding, and with 10,000 zones."""
import contextlib

from harness import KIB
from rig import FileOrigin, Ringside, Workload, fetch_each, print_table, race

WORKLOAD = Workload("1 KiB hits over 1,000 objects", KIB, objects=1000)
BATCH = 1000


def with_zones(origin, count):
    zones = {f"zone{number}": {"hosts": [f"site{number}.test", f"*.site{number}.test"],
                               "origin": origin.url} for number in range(1, count)}
    zones["main"] = {"hosts": "localhost", "origin": origin.url}
    return Ringside(None, config={"zones": zones})


def add_purge_rules(edge, origin, count):
    """Rules that are newer than the objects and close to their URLs, but cover none."""
    prefix = origin.offer(WORKLOAD.size)
    fetch_each(edge, "http1", [f"{prefix}{number}" for number in range(WORKLOAD.objects)])
    rules = [[{"url": f"http://localhost{prefix}{number}.old"},
              {"prefix": f"http://localhost{prefix}{number}/"},
              {"tag": f"tag{number}", "zone": "main"}][number % 3] for number in range(count)]
    for start in range(0, count, BATCH):
        response = edge.control("POST", "/v1/purge", {"rules": rules[start:start + BATCH]})
        assert response.status == 200, response.text
    assert edge.metric("ringside_purge_rules") >= count


def run(settings):
    rules, zones = settings.scale(100_000, 2000), settings.scale(10_000, 100)
    with contextlib.ExitStack() as stack:
        origin = stack.enter_context(FileOrigin())
        plain, purged, crowded = (stack.enter_context(with_zones(origin, count))
                                  for count in (1, 1, zones))
        add_purge_rules(purged, origin, rules)
        scores = race(settings, origin, WORKLOAD, {
            "one zone, no purges": plain, f"{rules:,} purge rules": purged,
            f"{zones:,} zones": crowded})
    assert all(scores.values()), "too many runs did not count"
    base = next(iter(scores.values())).per_cpu_second
    print_table(WORKLOAD.title, ["state", "requests per CPU second", "change"],
                [[name, f"{score.per_cpu_second:,.0f}", f"{score.per_cpu_second / base - 1:+.1%}"]
                 for name, score in scores.items()])

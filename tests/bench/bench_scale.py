"""What a hit costs with ten times the objects, zones or connections, and with purges or routes."""
import contextlib
import functools
import json
import statistics
from typing import NamedTuple

from harness import KIB
from rig import FileOrigin, Ringside, Workload, median, print_table, take_turns, time_run
from rig.paced import PacedClient, fill

TURNS_PER_ROUND = 5
REQUESTS_PER_SECOND = 6400  # A turn has so many for each of --seconds.
BATCH = 1000


class Step(NamedTuple):
    workload: Workload
    zones: int = 1
    purge_rules: int = 0
    routes: int = 0


def ladders(settings):
    """Lists of Steps, each of which is compared with the one before it."""
    def counts(*full):
        return [settings.scale(count, -(-count // 100)) for count in full]

    def objects(size, *full):
        return [Step(Workload(f"{count:,} objects of {size // KIB} KiB", size, objects=count))
                for count in counts(*full)]
    zones = counts(1, 1000, 10_000)
    return settings.select({
        "objects": objects(KIB, 2000, 20_000, 200_000),
        "objects-16k": objects(16 * KIB, 2000, 20_000),
        "zones": [Step(Workload(f"zones: {count:,}", KIB, objects=zones[-1], hosts=count), count)
                  for count in zones],
        "connections": [Step(Workload(f"{count:,} connections", KIB, connections=count))
                        for count in counts(64, 640, 6400)],
        "purges": [Step(Workload(f"{count:,} purge rules", KIB, objects=1000), purge_rules=count)
                   for count in counts(0, 100_000)],
        "routes": [Step(Workload(f"{count} routes", KIB, objects=1000), routes=count)
                   for count in (0, 50)],
    })


def routes(count):
    """Prefixes, suffixes and conditions that a request fails, and a last route that it takes."""
    def failing(number):
        return [{"paths": f"/section{number}/*"}, {"paths": f"/page{number}.html"},
                {"paths": f"*.type{number}x"}, {"paths": [f"/api/v{number}/*", f"/v{number}/*"]},
                {"when": {"cookies": f"session{number}_*"}}][number % 5]
    return [*({**failing(number), "cache": "bypass"} for number in range(count - 1)),
            {"paths": "/*", "ttl": "1d"}]


def with_zones(origin, count, route_count):
    zones = {f"zone{number}": {"hosts": [f"site{number}.test", f"*.site{number}.test"],
                               "origin": origin.url} for number in range(count)}
    zones["zone0"]["hosts"].append("localhost")
    if route_count:
        zones["zone0"]["routes"] = routes(route_count)
    return Ringside(None, config=json.dumps({"zones": zones}))


def add_purge_rules(edge, prefix, count):
    """Rules that are newer than the objects and close to their URLs, but cover none."""
    rules = [[{"url": f"http://localhost{prefix}{number}.old"},
              {"prefix": f"http://localhost{prefix}{number}/"},
              {"tag": f"tag{number}", "zone": "zone0"}][number % 3] for number in range(count)]
    for start in range(0, count, BATCH):
        response = edge.control("POST", "/v1/purge", {"rules": rules[start:start + BATCH]})
        assert response.status == 200, response.text
    assert edge.metric("ringside_purge_rules") >= count


def prepare(stack, settings, origin, step):
    """Starts and warms a daemon and its client; returns the function that times one turn."""
    edge = stack.enter_context(with_zones(origin, step.zones, step.routes))
    prefix = origin.offer(step.workload.size)
    fill(edge, origin, step.workload, prefix)
    add_purge_rules(edge, prefix, step.purge_rules)
    client = stack.enter_context(PacedClient(edge, step.workload, prefix))
    requests = REQUESTS_PER_SECOND * settings.seconds
    client.run(requests)
    return functools.partial(time_run, edge, origin, step.workload, settings.seconds,
                             lambda *_: client.run(requests))


def climb(settings, origin, steps):
    with contextlib.ExitStack() as stack:
        runs = take_turns("scale", settings.rounds * settings.scale(TURNS_PER_ROUND, 1), {
            step.workload.title: prepare(stack, settings, origin, step) for step in steps})
    assert all(runs.values()), "too many runs did not count"
    previous = []
    for title, scores in runs.items():
        # Turns that are neighbours in time suffer the same disturbances.
        changes = [before.per_cpu_second / after.per_cpu_second - 1
                   for before, after in zip(previous, scores)]
        yield [title, f"{1e6 / median(scores).per_cpu_second:.1f}",
               f"{statistics.median(changes):+.0%}" if changes else ""]
        previous = scores


def run(settings):
    with FileOrigin() as origin:
        rows = [row for steps in ladders(settings) for row in climb(settings, origin, steps)]
    print_table("The cost of a hit, by default of 1 KiB and with 64 connections",
                ["with", "µs of CPU", "against the line above"], rows)

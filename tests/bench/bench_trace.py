"""Replays a request trace through the daemon: `make bench ARGS=trace:FILE`.

The file has one object id a line, and may be compressed with xz. Without one, a seeded Zipf trace
is used. Every object has 63 KiB. `trace:FILE,small-hot` repeats each replay with the smallest hot
table, to show how little of the result is owed to it.
"""
import collections
import lzma
import random
import socket

from harness import KIB, MIB, wait_until
from rig import FileOrigin, Ringside, print_table, progress

OBJECT_BYTES = 63 * KIB
SMALLEST_HOT_TABLE = "1M"
# A write queue that ran full would act as more cache, so the replay lets it drain.
PAUSE_EVERY = 32


def read_trace(path):
    with (lzma.open if path.endswith(".xz") else open)(path, "rt") as file:
        numbers = collections.defaultdict(lambda: len(numbers))
        return [numbers[line.strip()] for line in file if line.strip()]


def zipf_trace(objects, requests):
    weights = [rank ** -0.9 for rank in range(1, objects + 1)]
    return random.Random(1).choices(range(objects), weights, k=requests)


def lru_hit_ratio(trace, room):
    held, hits = collections.OrderedDict(), 0
    for number in trace:
        hits += held.pop(number, False)
        held[number] = True
        if len(held) > room:
            held.popitem(last=False)
    return hits / len(trace)


def fetch(connection, replies, path):
    """The harness's client would take most of the time."""
    connection.sendall(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
    assert replies.readline().startswith(b"HTTP/1.1 200 ")
    while replies.readline().strip():
        pass
    assert len(replies.read(OBJECT_BYTES)) == OBJECT_BYTES


def replay(origin, trace, store_bytes, config):
    """The hit ratio, and the bytes written for each byte fetched."""
    prefix, before = origin.offer(OBJECT_BYTES), origin.requests()
    with Ringside(origin, store=str(store_bytes), config=config) as edge, \
            socket.create_connection(edge.address()) as connection, \
            connection.makefile("rb") as replies:
        for position, number in enumerate(trace):
            fetch(connection, replies, f"{prefix}{number}")
            if position % PAUSE_EVERY == 0:
                wait_until(lambda: edge.metric("ringside_disk_queued_bytes") < MIB)
        edge.wait_for_metric("ringside_disk_unsynced_records", equals=0)
        fetches = origin.requests() - before
        written = edge.metric("ringside_disk_written_bytes_total")
    return 1 - fetches / len(trace), written / (fetches * OBJECT_BYTES)


def measure(origin, trace, configs):
    for percent in 5, 20:
        store_bytes = max(len(set(trace)) * percent // 100 * OBJECT_BYTES, 4 * MIB)
        lru = lru_hit_ratio(trace, store_bytes // OBJECT_BYTES)
        for hot, config in configs:
            progress(f"trace: room for {percent}%, hot table {hot}")
            ratio, writes = replay(origin, trace, store_bytes, config)
            yield (f"{percent}%, {store_bytes / MIB:.0f} MiB", hot, f"{ratio:.1%}", f"{lru:.1%}",
                   f"{writes:.2f}")


def run(settings):
    configs = [("default", None)]
    if "small-hot" in settings.rows:
        configs.append(("1 MiB", {"hot_table_size": SMALLEST_HOT_TABLE}))
    files = [row for row in settings.rows if row != "small-hot"]
    traces = {path.rpartition("/")[2]: read_trace(path) for path in files} or {
        "Zipf 0.9": zipf_trace(*settings.scale((30_000, 75_000), (2000, 500)))}
    with FileOrigin() as origin:
        for name, trace in traces.items():
            print_table(f"Trace {name}: {len(trace):,} requests for {len(set(trace)):,} objects",
                        ["store, for a share of the objects", "hot table", "hit ratio", "LRU",
                         "bytes written per byte fetched"], list(measure(origin, trace, configs)))

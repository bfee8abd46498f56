"""Latency of hot hits while other clients read cold data from a throttled disk. Needs root."""
import itertools
import threading

from harness import KIB, MIB
from harness.disks import FuseDisk, drop_page_cache, loop_device
from rig import FileOrigin, Ringside, Workload, print_table
from rig.load import generate

HOT = Workload("hot", KIB, connections=8)


def hot_p99(edge, prefix, seconds):
    load = generate(edge, HOT, prefix, seconds)
    assert load.requests and not load.errors
    return f"{load.p99_ms:.2f} ms"


def beside_cold_reader(edge, paths, files, measure):
    """What measure() gives, and how many disk reads there were meanwhile."""
    finished, before = threading.Event(), edge.metric("ringside_disk_reads_total")

    def read_cold():
        client = edge.client()
        for path in itertools.takewhile(lambda _: not finished.is_set(), itertools.cycle(paths)):
            for file in files:
                drop_page_cache(file)
            client.get(path)

    reader = threading.Thread(target=read_cold)
    reader.start()
    try:
        return measure(), f"{edge.metric('ringside_disk_reads_total') - before:.0f}"
    finally:
        finished.set()
        reader.join()


def run(settings):
    with FileOrigin() as origin, FuseDisk(origin.folder / "fuse", 128 * MIB) as fuse, \
            loop_device(fuse.path) as device, \
            Ringside(origin, store=[device], arguments=["--state", origin.folder / "s"]) as edge:
        hot = origin.offer(HOT.size)
        cold = [f"{origin.offer(size)}{number}" for number in range(settings.scale(40, 4))
                for size in (16 * KIB, 2 * MIB)]
        for path in cold:
            edge.get(path)
        edge.restart()
        edge.get(f"{hot}0")
        with fuse.doing("slow"):
            rows = [("none", hot_p99(edge, hot, settings.seconds), 0),
                    ("from a device that takes 20 ms a read", *beside_cold_reader(
                        edge, cold, [device, fuse.path],
                        lambda: hot_p99(edge, hot, settings.seconds)))]
    print_table("Hot hits beside a slow disk", ["cold reader", "p99 of 1 KiB hits", "disk reads"],
                rows)

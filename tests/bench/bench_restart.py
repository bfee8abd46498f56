"""The time from starting a daemon that was killed with a full store to its first hit."""
import time

from harness import Client, wait_until
from harness.disks import drop_page_cache
from rig import FileOrigin, Ringside, Workload, print_table, progress
from rig.load import generate

MISSES = Workload("tiny misses", 100, objects=0)


def run(settings):
    wanted = settings.scale(2_000_000, 2000)
    with FileOrigin() as origin, Ringside(origin, store=settings.scale("6G", "256M")) as edge:
        prefix = origin.offer(MISSES.size)
        edge.get(f"{prefix}first")
        for turn in range(1000):
            records = edge.metric("ringside_disk_records")
            if records >= wanted:
                break
            progress(f"restart: {records:,.0f} objects stored")
            generate(edge, MISSES, f"{prefix}{turn}/", settings.scale(5, 1))
        wait_until(lambda: not edge.metric("ringside_disk_unsynced_records"))
        records = edge.metric("ringside_disk_records")
        edge.kill()
        drop_page_cache(edge.store_path)

        began = time.monotonic()
        with Client(edge.start().address()) as client:
            assert client.get(f"{prefix}first").hit
        seconds = time.monotonic() - began
        kept = edge.metric("ringside_disk_records")
    print_table("A start after kill -9", ["objects before", "after", "to the first hit"],
                [(f"{records:,.0f}", f"{kept:,.0f}", f"{seconds:.2f} s")])

"""The time from starting a daemon that was killed with a full store to its first hit.

Fetching every object would take minutes, so all but the last seconds' worth are written by a
program that uses the store directly. No checkpoint covers them: the start has to replay them all.
"""
import subprocess
import time

from harness import ROOT, Client, wait_until
from harness.disks import drop_page_cache
from rig import FileOrigin, Ringside, Workload, print_table, progress
from rig.load import generate

MISSES = Workload("tiny misses", 100, objects=0)
FILLER = ROOT / "build/release/tests/bench/store_scale"


def run(settings):
    wanted = settings.scale(2_000_000, 2000)
    with FileOrigin() as origin, Ringside(origin, store=settings.scale("6G", "256M")) as edge:
        prefix = origin.offer(MISSES.size)
        edge.stop()
        progress(f"restart: storing {wanted:,} objects")
        subprocess.run([FILLER, "--fill", edge.store_path, str(wanted)], check=True)
        edge.start().get(f"{prefix}first")
        generate(edge, MISSES, prefix, settings.seconds)
        wait_until(lambda: not edge.metric("ringside_disk_unsynced_records"))
        records = edge.metric("ringside_disk_records")
        checkpoints = edge.metric("ringside_disk_checkpoints_total")
        edge.kill()
        drop_page_cache(edge.store_path)

        began = time.monotonic()
        with Client(edge.start().address()) as client:
            assert client.get(f"{prefix}first").hit
        seconds = time.monotonic() - began
        kept = edge.metric("ringside_disk_records")
    print_table("A start after kill -9",
                ["objects before", "checkpoints", "objects after", "to the first hit"],
                [(f"{records:,.0f}", f"{checkpoints:.0f}", f"{kept:,.0f}", f"{seconds:.2f} s")])

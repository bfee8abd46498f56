"""What clients see of `ringside upgrade`: failed requests, and the longest wait for an answer.

Each client opens a connection for every request, beside one download that is never read.
"""
import subprocess
import time

from harness import KIB, MIB, ROOT, Client, Cut
from harness.upgrading import repeating, upgrade
from rig import FileOrigin, Ringside, Settings, print_table, progress

FILLER = ROOT / "build/release/tests/bench/store_scale"
UPGRADES = 5
CLIENTS = 4
LONGEST_WAIT_S = 1


def measure(origin: FileOrigin, store: str, objects: int) -> tuple[str, ...]:
    def ask() -> None:
        began = time.monotonic()
        try:
            hits.append(edge.get(small).hit)
        except (Cut, OSError):
            hits.append(None)
        waits.append(time.monotonic() - began)

    hits: list[bool | None] = []
    waits: list[float] = []
    small, large = f"{origin.offer(KIB)}0", f"{origin.offer(32 * MIB)}0"
    with Ringside(origin, store=store) as edge:
        if objects:
            edge.stop()
            progress(f"upgrade: storing {objects:,} objects")
            subprocess.run([FILLER, "--fill", edge.store_path, str(objects)], check=True)
            edge.start()
        edge.get(small), edge.get(large)
        with Client(edge.address(), receive_buffer=16 * KIB) as client:
            download = client.open(large)
            with repeating(*[ask] * CLIENTS):
                durations = [upgrade(edge)["duration_ms"] for _ in range(UPGRADES)]
            assert len(download.read()) == 32 * MIB
    return (f"{objects:,}", f"{max(durations) / 1000:.2f} s", f"{len(hits):,}",
            str(hits.count(None)), str(hits.count(False)), f"{max(waits) * 1000:.0f} ms",
            "met" if max(waits) < LONGEST_WAIT_S and all(hits) else "missed")


def run(settings: Settings) -> None:
    with FileOrigin() as origin:
        rows = [measure(origin, settings.scale("6G", "256M"), objects)
                for objects in (0, settings.scale(2_000_000, 2000))]
    print_table(f"{UPGRADES} upgrades in a row",
                ["objects stored", "longest upgrade", "requests", "failed", "misses",
                 "longest wait", "goal: all hits, each within 1 s"], rows)

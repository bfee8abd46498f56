"""One sparse device of 16 TB, and then 36: start time, memory, threads and the cost of a miss.

It needs root. The default indexes of 36 such disks take 22 GiB; where that is more than a third of
the memory, they are sized for larger objects, and the table says so. The devices are loop devices
on one real disk, so the start reads all their checkpoints from that one.
"""
import contextlib
import os
import shutil
import time
from pathlib import Path

from harness import KIB, MIB, wait_until
from harness.disks import drop_page_cache, sparse_devices
from harness.host import scratch_folder
from rig import FileOrigin, Ringside, Workload, print_table, progress
from rig.load import generate
from rig.process import cpu_seconds_at_rest

DISKS = 36
INDEX_BYTES_PER_RECORD = 128 / 12
MISSES = Workload("tiny misses", 100, objects=0)
HITS = Workload("tiny hits", 100, objects=1000)


def choose_average(disk_bytes):
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    average = 256 * KIB
    while DISKS * disk_bytes / average * INDEX_BYTES_PER_RECORD > memory / 3:
        average *= 2
    return average


def time_start(edge, count):
    """Seconds until the node is ready, and until every disk has joined."""
    began = time.monotonic()
    edge.start()
    ready = time.monotonic() - began
    wait_until(lambda: edge.metric("ringside_disk_up") == count, "every disk", timeout_s=600)
    return f"{ready:.1f} s / {time.monotonic() - began:.1f} s"


def cost_us(edge, origin, workload, settings):
    """The daemon's CPU time for each request, with the writing that follows."""
    costs = []
    for turn in range(settings.rounds):
        prefix = f"{origin.offer(workload.size)}{workload.objects}/{turn}/"
        if workload.objects:
            generate(edge, workload, prefix, 1)
        before = cpu_seconds_at_rest(edge.pid)
        load = generate(edge, workload, prefix, settings.seconds)
        assert load.requests and not load.errors
        costs.append((cpu_seconds_at_rest(edge.pid) - before) / load.requests * 1e6)
    return f"{sorted(costs)[len(costs) // 2]:.1f} µs"


def measure(origin, count, disk_bytes, average, settings):
    progress(f"big_box: {count} devices")
    with contextlib.ExitStack() as stack:
        folder = scratch_folder()
        stack.callback(shutil.rmtree, folder)
        devices = stack.enter_context(sparse_devices(folder, count, disk_bytes))
        edge = Ringside(origin, store=None, config={
            "state_directory": folder / "state",
            "stores": [{"path": path, "tier": "hdd", "average_object_size": average}
                       for path in devices]})
        stack.push(edge)
        blank = time_start(edge, count)
        memory, index = edge.own_memory(), edge.metric("ringside_index_bytes")
        # Every disk gets a record, so that it has a checkpoint to load.
        for number in range(20 * count):
            edge.get(f"{origin.offer(MISSES.size)}{number}/first")
        miss, hit = (cost_us(edge, origin, workload, settings) for workload in (MISSES, HITS))
        threads = len(list(Path(f"/proc/{edge.pid}/task").iterdir()))
        edge.process.terminate()
        edge.process.wait(600)
        edge.wait_for_exit()
        for file in folder.glob("sparse*"):
            drop_page_cache(file)
        warm = time_start(edge, count)
    return [count, blank, warm, f"{index / MIB:,.0f} MiB", f"{(memory - index) / MIB:,.0f} MiB",
            threads, miss, hit]


def run(settings):
    if os.geteuid():
        print("\nThe big box needs root, for its loop devices.")
        return
    disk_bytes = settings.scale(16 * 10 ** 12, 10 ** 11)
    average = choose_average(disk_bytes)
    with FileOrigin() as origin:
        rows = [measure(origin, count, disk_bytes, average, settings)
                for count in (1, settings.scale(DISKS, 3))]
    print_table(f"Devices of {disk_bytes / 10 ** 12:g} TB, indexed for records of "
                f"{average // KIB} KiB",
                ["devices", "first start: ready / all joined", "later start", "index",
                 "other memory", "threads", "CPU for a miss", "CPU for a hit"], rows)

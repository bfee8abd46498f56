"""A loop device that passes for a hard disk, and a complete trace of its requests."""
import contextlib
import fcntl
import os
import re
import shutil
import time
from pathlib import Path
from typing import NamedTuple

from harness import GIB, wait_until
from harness.disks import loop_device, mounted
from harness.host import scratch_folder

from .model import SECTOR, cost, parse_trace

SIZE = 16 * GIB
QUEUE_SETTINGS = {"scheduler": "none", "rotational": "1", "read_ahead_kb": "4096"}
TRACE_BUFFER_KIB = 16384
BLKFLSBUF = 0x1261


class Counters(NamedTuple):
    reads: int
    bytes_read: int
    bytes_written: int
    in_flight: int


class Device:
    def __init__(self, path):
        self.path = path
        self._sysfs = Path("/sys/block") / path.name

    def counters(self):
        fields = list(map(int, (self._sysfs / "stat").read_text().split()))
        return Counters(fields[0], fields[2] * SECTOR, fields[6] * SECTOR, fields[8])

    def is_writing(self):
        return (self._sysfs / "inflight").read_text().split()[1] != "0"

    def wait_until_quiet(self, seconds):
        """Returns the counters, once they have stood still for that long."""
        latest, since = None, 0

        def quiet():
            nonlocal latest, since
            if (counters := self.counters()) != latest or counters.in_flight:
                latest, since = counters, time.monotonic()
            return time.monotonic() - since >= seconds and latest
        return wait_until(quiet, f"{self.path} to be idle")

    def drop_cached_pages(self):
        with open(self.path, "rb") as file:
            fcntl.ioctl(file, BLKFLSBUF)

    @contextlib.contextmanager
    def queue_setting(self, name, value):
        """It is put back, because a loop device keeps its settings for its next user."""
        file = self._sysfs / "queue" / name
        former = re.sub(r".*\[(.*)\].*", r"\1", file.read_text())
        file.write_text(value)
        try:
            yield
        finally:
            file.write_text(former)


@contextlib.contextmanager
def hard_disk():
    """A blank Device. Memory backs it, so the machine's own disk has no say in the result."""
    with contextlib.ExitStack() as stack:
        backing = stack.enter_context(open(os.memfd_create("spindle"), "wb"))
        backing.truncate(SIZE)
        device = Device(stack.enter_context(
            loop_device(f"/proc/{os.getpid()}/fd/{backing.fileno()}")))
        for name, value in QUEUE_SETTINGS.items():
            stack.enter_context(device.queue_setting(name, value))
        yield device


def check_complete(requests, before, after):
    """Fails unless the trace holds all that the device counted between two Counters."""
    total = cost(requests)
    traced = sum(not request.writes for request in requests), total.bytes_read, total.bytes_written
    counted = tuple(late - early for early, late in zip(before[:3], after[:3]))
    if traced != counted:
        raise RuntimeError(f"the trace has {traced} reads, bytes read and bytes written, "
                           f"but the device counted {counted}")


class Trace:
    """Records one device in a tracefs instance of its own. `requests` is set on leaving."""

    def __init__(self, device):
        self._device = device

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            folder = scratch_folder()
            stack.callback(shutil.rmtree, folder)
            tracefs = stack.enter_context(mounted(folder / "tracefs", "-t", "tracefs", "tracefs"))
            self._instance = tracefs / "instances" / folder.name
            self._instance.mkdir()
            stack.callback(self._instance.rmdir)
            number = self._device.path.stat().st_rdev
            for name, value in {
                "tracing_on": 0,
                "buffer_size_kb": TRACE_BUFFER_KIB,
                "trace_clock": "mono",  # the default clock does not order events across cores
                "events/block/block_rq_issue/filter":
                    f"dev == {os.major(number) << 20 | os.minor(number)}",
                "events/block/block_rq_issue/enable": 1,
            }.items():
                (self._instance / name).write_text(str(value))
            self._before = self._switch(1)
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, failure, *_):
        with self._cleanup:
            if failure:
                return
            after = self._switch(0)
            for file in self._instance.glob("per_cpu/*/stats"):
                if re.search(r"(overrun|dropped events): [1-9]", file.read_text()):
                    raise RuntimeError("the trace lost events")
            self.requests = parse_trace((self._instance / "trace").read_text())
            check_complete(self.requests, self._before, after)

    def _switch(self, on):
        counters = self._device.wait_until_quiet(0.1)
        (self._instance / "tracing_on").write_text(str(on))
        return counters

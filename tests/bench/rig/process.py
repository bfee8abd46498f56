"""Pinned server processes, and the CPU time that they use."""
import contextlib
import os
import shutil
import signal
import socket
import subprocess
import time
from pathlib import Path

from harness import PATIENCE_S, free_port, wait_until
from harness.host import scratch_folder

_CORES = sorted(os.sched_getaffinity(0))
ON_SERVER_CORE = ["taskset", "-c", str(_CORES[-1])]
ON_LOAD_CORE = ["taskset", "-c", str(_CORES[0])]


def cpu_seconds(pid):
    """User and system time of a process: all threads, and all descendants living or reaped."""
    stats = {}
    for file in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            stats[int(file.parent.name)] = file.read_text().rpartition(")")[2].split()

    def total(member):
        # What clock_getcpuclockid() returns; unlike /proc, that clock counts nanoseconds.
        own = time.clock_gettime(~member << 3 | 2)
        reaped = (int(stats[member][13]) + int(stats[member][14])) / os.sysconf("SC_CLK_TCK")
        children = [child for child, fields in stats.items() if int(fields[1]) == member]
        return own + reaped + sum(map(total, children))
    return total(pid)


class Daemon:
    """A foreground server with a folder of its own. Subclasses give command()."""

    pinning = ON_SERVER_CORE
    protocols = ("http1", "tls", "h2")

    def __init__(self):
        self.folder = scratch_folder()
        self.port, self.tls_port = free_port(), free_port()
        self.environment = {}

    def write(self, name, text):
        (self.folder / name).write_text(text)
        return self.folder / name

    def address(self, protocol="http1"):
        return "127.0.0.1", self.port if protocol == "http1" else self.tls_port

    def __enter__(self):
        with contextlib.ExitStack() as self._cleanup:
            self._cleanup.callback(shutil.rmtree, self.folder)
            with open(self.folder / "output", "w") as output:
                self._process = subprocess.Popen(
                    [*self.pinning, *self.command()], cwd=self.folder, stdin=subprocess.DEVNULL,
                    stdout=output, stderr=output, env={**os.environ, **self.environment},
                    start_new_session=True)
            self.pid = self._process.pid
            self._cleanup.callback(self._stop)
            wait_until(self._listens, f"{type(self).__name__} to listen")
            self._cleanup = self._cleanup.pop_all()
        return self

    def __exit__(self, *_):
        self._cleanup.close()

    def _listens(self):
        if self._process.poll() is not None:
            raise RuntimeError(f"{type(self).__name__}: {(self.folder / 'output').read_text()}")
        with socket.socket() as probe:
            return probe.connect_ex(self.address()) == 0

    def _stop(self):
        self._process.terminate()
        try:
            self._process.wait(PATIENCE_S)
        except subprocess.TimeoutExpired:
            os.killpg(self.pid, signal.SIGKILL)
            self._process.wait()

"""Pinned server processes, and the CPU time that they use."""
import contextlib
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

from harness import PATIENCE_S, free_port, wait_until
from harness.host import scratch_folder

_CORES = sorted(os.sched_getaffinity(0))
ON_SERVER_CORE = ["taskset", "-c", str(_CORES[-1])]
ON_LOAD_CORE = ["taskset", "-c", str(_CORES[0])]
REST_S = 0.01


def _family(pid):
    """The fields of /proc/PID/stat that follow the name, for a process and its descendants."""
    stats = {}
    for file in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            stats[int(file.parent.name)] = file.read_text().rpartition(")")[2].split()
    members = [pid]
    for member in members:
        members += [child for child, fields in stats.items() if int(fields[1]) == member]
    return {member: stats[member] for member in members}


def cpu_seconds(pid):
    """User and system time of a process: all threads, and all descendants living or reaped."""
    # What clock_getcpuclockid() returns; unlike /proc, that clock counts nanoseconds.
    return sum(time.clock_gettime(~member << 3 | 2)
               + (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")
               for member, fields in _family(pid).items())


def cpu_seconds_at_rest(pid):
    """The same, once the process has done the work that a run left it, or after about a second."""
    latest = cpu_seconds(pid)
    for _ in range(100):
        time.sleep(REST_S)
        earlier, latest = latest, cpu_seconds(pid)
        if latest - earlier < REST_S / 10:
            break
    return latest


def disk_bytes_read(pid):
    """What a process and its descendants have had the block layer fetch."""
    return sum(int(re.search(r"read_bytes: (\d+)", Path(f"/proc/{member}/io").read_text())[1])
               for member in _family(pid))


@contextlib.contextmanager
def cores_awake():
    """Both cores spin, at the lowest priority, where they would halt.

    A virtual core that has halted can wait milliseconds for its host to run it again.
    """
    # Without the yield, a spinner that gets its rare turn keeps the core until the next tick.
    spin = ["chrt", "--idle", "0", sys.executable, "-ISuc",
            f"import os\nprint()\nwhile os.getppid() == {os.getpid()}: os.sched_yield()"]
    with contextlib.ExitStack() as stack:
        for pinning in ON_SERVER_CORE, ON_LOAD_CORE:
            spinner = stack.enter_context(
                subprocess.Popen([*pinning, *spin], stdout=subprocess.PIPE))
            stack.callback(spinner.kill)
            spinner.stdout.readline()
        yield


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

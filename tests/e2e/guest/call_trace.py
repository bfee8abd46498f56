"""Counts a process's system calls and the bytes that they move, from the kernel's tracepoints.

Unlike strace, these also see what is received and sent through io_uring.
"""
import collections
import contextlib
import re
from pathlib import Path

from harness import wait_until
from harness.disks import mounted

EVENTS = ["syscalls", "io_uring/io_uring_submit_req", "io_uring/io_uring_complete"]
# For the names of system calls and of io_uring's operations alike.
ROUTES = {"in": r"p?readv?(64|2|_fixed)?|recv(from|msg)?",
          "out": r"p?writev?(64|2|_fixed)?|send(to|msg)?",
          "sendfile": r"sendfile64|splice"}

# The emulated clock cannot be read through the vDSO. On a real machine this is no system call.
UNCOUNTED = "clock_gettime"

_RETURN = re.compile(r"sys_(\w+) -> 0x(\w+)")
_SUBMISSION = re.compile(r"submit_req: ring (\w+), req \w+, user_data (\w+), opcode (\w+)")
_COMPLETION = re.compile(r"complete: ring (\w+), req \w+, user_data (\w+), result (-?\d+)")


class CallTrace:
    def __init__(self, instance, pid):
        self._instance = instance
        self._threads = list(Path(f"/proc/{pid}/task").iterdir())
        self._operations = {}
        (instance / "buffer_size_kb").write_text("8192")
        (instance / "options/event-fork").write_text("1")
        (instance / "set_event_pid").write_text(" ".join(task.name for task in self._threads))
        for event in EVENTS:
            (instance / "events" / event / "enable").write_text("1")

    def wait_until_asleep(self):
        wait_until(self._asleep, "the process to finish its work")

    def take(self):
        """Since the last time: the calls by name, and the bytes by route."""
        self.wait_until_asleep()
        text = (self._instance / "trace").read_text()
        (self._instance / "trace").write_text("")
        assert re.search(r"entries-written: (\d+)/\1 ", text), "the trace lost events"
        calls, moved = collections.Counter(), collections.Counter()
        for line in text.splitlines():
            if match := _RETURN.search(line):
                calls[match[1]] += 1
                moved[match[1]] += _not_negative(int(match[2], 16))
            elif match := _SUBMISSION.search(line):
                self._operations[match[1], match[2]] = match[3].lower()
            elif match := _COMPLETION.search(line):
                moved[self._operations.get((match[1], match[2]), "")] += max(int(match[3]), 0)
        del calls[UNCOUNTED]
        return calls, {route: sum(moved[name] for name in moved if re.fullmatch(names, name))
                       for route, names in ROUTES.items()}

    def _asleep(self):
        return all((task / "stat").read_text().rpartition(")")[2].split()[0] == "S"
                   for task in self._threads)


def _not_negative(word):
    return word if word < 1 << 63 else 0


@contextlib.contextmanager
def call_trace(pid, scratch):
    """Start it before the connections to watch, so that it sees their receives being submitted."""
    with mounted(scratch / "tracing", "-t", "tracefs", "tracefs") as tracing:
        instance = tracing / f"instances/calls{pid}"
        instance.mkdir()
        try:
            yield CallTrace(instance, pid)
        finally:
            instance.rmdir()

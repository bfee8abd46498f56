"""Memory limits, which cover the page cache too. Needs root."""
import contextlib
import itertools
import os
import re
from pathlib import Path

from harness import wait_until

MOUNT = Path("/sys/fs/cgroup")
REST = "ringside-bench-rest"
_serials = itertools.count()


@contextlib.contextmanager
def memory_limit(limit_bytes):
    """Yields a command prefix that runs a program in a new child of this process's cgroup."""
    membership = Path("/proc/self/cgroup").read_text()
    name = f"ringside-bench-{os.getpid()}-{next(_serials)}"
    with contextlib.ExitStack() as stack:
        if version_1 := re.search(r":memory:/(.*)", membership):
            parent = MOUNT / "memory" / version_1[1]
            limit, no_swap = "memory.limit_in_bytes", "memory.swappiness"
        else:
            parent = MOUNT / re.search(r"^0::/(.*)", membership, re.MULTILINE)[1]
            limit, no_swap = "memory.max", "memory.swap.max"
            if parent.name == REST:
                parent = parent.parent
            elif "memory" not in (parent / "cgroup.subtree_control").read_text().split():
                stack.enter_context(_memory_controller_below(parent))
        group = stack.enter_context(_child(parent / name))
        (group / limit).write_text(str(limit_bytes))
        if (group / no_swap).exists():
            (group / no_swap).write_text("0")
        yield ["sh", "-c", 'echo $$ >"$0" && exec "$@"', str(group / "cgroup.procs")]


@contextlib.contextmanager
def _child(group):
    group.mkdir()
    try:
        yield group
    finally:
        wait_until(lambda: not _members(group), f"{group} to empty")
        group.rmdir()


@contextlib.contextmanager
def _memory_controller_below(parent):
    """Version 2 limits the children only of the root, or of a group that holds no process.

    So meanwhile the parent's processes wait in a child without limits of its own.
    """
    with contextlib.ExitStack() as stack:
        if (parent / "cgroup.type").exists():
            rest = stack.enter_context(_child(parent / REST))
            stack.callback(_move_all, rest, parent)
            _move_all(parent, rest)
        (parent / "cgroup.subtree_control").write_text("+memory")
        stack.callback((parent / "cgroup.subtree_control").write_text, "-memory")
        yield


def _members(group):
    return (group / "cgroup.procs").read_text().split()


def _move_all(source, destination):
    for pid in _members(source):
        with contextlib.suppress(ProcessLookupError):
            (destination / "cgroup.procs").write_text(pid)

"""A memory cgroup of version 1 or 2, below the one that the tests run in."""
import os
import re
from pathlib import Path

import pytest

from harness import GIB, unavailable, wait_until


class MemoryCgroup:
    """`prefix` starts a command inside it."""

    def __init__(self, limit_bytes):
        membership = Path("/proc/self/cgroup").read_text()
        self._version_1 = re.search(r":memory:(.*)", membership)
        parent = Path(f"/sys/fs/cgroup/memory{self._version_1[1]}" if self._version_1
                      else "/sys/fs/cgroup" + re.search(r"^0::(.*)", membership, re.M)[1])
        if not os.access(parent, os.W_OK):
            unavailable("needs to write to its own cgroup")
        if not self._version_1:
            self._delegate(parent)
        self.folder = parent / f"ringside-test-{os.getpid()}"
        self.folder.mkdir()
        self.prefix = ["sh", "-c", 'echo $$ >"$0/cgroup.procs" && exec "$@"', self.folder]
        # Version 1 counts socket buffers apart, and only if they have a limit.
        settings = ({"limit_in_bytes": limit_bytes, "swappiness": 0,
                     "kmem.tcp.limit_in_bytes": 64 * GIB} if self._version_1
                    else {"max": limit_bytes, "swap.max": 0})
        for name, value in settings.items():
            if name != "swap.max" or self._file(name).exists():
                self._file(name).write_text(str(value))

    @staticmethod
    def _delegate(parent):
        try:
            (parent / "cgroup.subtree_control").write_text("+memory")
        except OSError:
            pytest.skip("version 2 limits no child of a cgroup that has processes, but the root's")

    def _file(self, name):
        return self.folder / f"memory.{name}"

    def peak_bytes(self):
        """With socket buffers. In version 1 it is the sum of two peaks, and so errs upward."""
        names = (["max_usage_in_bytes", "kmem.tcp.max_usage_in_bytes"] if self._version_1
                 else ["peak"])
        return sum(int(self._file(name).read_text()) for name in names)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        wait_until(lambda: not (self.folder / "cgroup.procs").read_text(), "an empty cgroup")
        self.folder.rmdir()

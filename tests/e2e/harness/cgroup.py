"""A memory limit, which covers the page cache too, in a cgroup of version 1 or 2."""
import itertools
import os
import re
from pathlib import Path

from .host import unavailable, wait_until
from .seeded import GIB

_serials = itertools.count()


class MemoryCgroup:
    """`prefix` starts a command inside it."""

    def __init__(self, limit_bytes):
        membership = Path("/proc/self/cgroup").read_text()
        self._version_1 = re.search(r":memory:(.*)", membership)
        # Version 2 limits no child of a cgroup that has processes, except the root's.
        parent = Path(f"/sys/fs/cgroup/memory{self._version_1[1]}" if self._version_1
                      else "/sys/fs/cgroup")
        if not os.access(parent, os.W_OK):
            unavailable(f"needs to write to {parent}")
        if not self._version_1:
            self._delegate(parent)
        self.folder = parent / f"ringside-test-{os.getpid()}-{next(_serials)}"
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
            unavailable("needs the memory controller in the root cgroup")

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

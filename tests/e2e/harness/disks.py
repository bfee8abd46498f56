"""Things to put a store on. Each is a context manager, and needs root."""
import contextlib
import os
import subprocess
import sys
from pathlib import Path

from .host import PATIENCE_S, tool, unavailable, wait_until


def _run(program, *arguments):
    """Where the kernel or a container does not allow it, the test is skipped."""
    result = subprocess.run([tool(program), *map(str, arguments)], capture_output=True, text=True,
                            timeout=PATIENCE_S)
    if result.returncode:
        unavailable(f"needs {program} to work: {result.stderr.strip()}")
    return result.stdout.strip()


def blank_file(path, size):
    with open(path, "wb") as file:
        file.truncate(size)
    return path


def drop_page_cache(path):
    with open(path, "rb") as file:
        os.fdatasync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@contextlib.contextmanager
def loop_device(file):
    device = _run("losetup", "--find", "--show", file)
    try:
        yield Path(device)
    finally:
        _run("losetup", "--detach", device)


@contextlib.contextmanager
def mounted(folder, *arguments):
    """Mounts on a new folder; `arguments` are those of mount(8) without the last."""
    folder.mkdir()
    _run("mount", *arguments, folder)
    try:
        yield folder
    finally:
        _run("umount", "--lazy", folder)


@contextlib.contextmanager
def ext4(folder, size):
    """A file system of its own, whatever the machine's is."""
    image = blank_file(folder.with_suffix(".image"), size)
    _run("mkfs.ext4", "-q", "-b", 4096, image)
    with mounted(folder, "-o", "loop", image):
        yield folder


@contextlib.contextmanager
def overlay(folder, size):
    """An overlayfs, as a container has, whose upper layer is ext4."""
    with ext4(folder.with_name("layers"), size) as layers:
        options = []
        for name in "lower", "upper", "work":
            (layers / name).mkdir()
            options.append(f"{name}dir={layers / name}")
        with mounted(folder, "-t", "overlay", "-o", ",".join(options), "none"):
            yield folder


@contextlib.contextmanager
def sparse_devices(folder, count, size):
    """A list of loop devices, which take only the room of what is written to them."""
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(loop_device(blank_file(folder / f"sparse{number}", size)))
               for number in range(count)]


# As the prefix of an Edge, this makes the kernel look like one before Linux 6.5.
WITHOUT_CACHESTAT = [sys.executable, "-I", Path(__file__).with_name("without_cachestat.py")]


class FuseDisk:
    """`path` is a blank file, whose reads and writes a test can spoil:

        with disk.doing("fail"): ...     # EIO
        with disk.doing("stall"): ...    # no answer; see wait_until_stalled()
        with disk.doing("slow"): ...     # 20 ms each
        with disk.doing("bad.8192"): ... # EIO for each read that includes byte 8192
    """

    def __init__(self, folder, size):
        self._folder = folder
        self.path = folder / "mount/disk"
        self.path.parent.mkdir(parents=True)
        self.backing = blank_file(folder / "backing", size)

    def __enter__(self):
        if not os.access("/dev/fuse", os.W_OK):
            unavailable("needs /dev/fuse")
        self._server = subprocess.Popen(
            [sys.executable, "-I", Path(__file__).with_name("fuse_disk.py"), self._folder])
        wait_until(lambda: self.path.exists() or self._server.poll() is not None, "the mount")
        if not self.path.exists():
            unavailable("needs python3-fusepy, and the right to mount")
        return self

    def __exit__(self, *_):
        _run("umount", "--lazy", self.path.parent)
        self._server.kill()
        self._server.wait()

    @contextlib.contextmanager
    def doing(self, fault):
        (self._folder / fault).touch()
        try:
            yield
        finally:
            (self._folder / fault).unlink()

    def wait_until_stalled(self):
        wait_until((self._folder / "stalled").exists, "a read or write of the stalled disk")

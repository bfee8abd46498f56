"""Serves FOLDER/backing as FOLDER/mount/disk, as badly as the files in FOLDER say. See disks.py."""
import errno
import os
import sys
import time
from pathlib import Path

import fusepy


class Disk(fusepy.Operations):
    def __init__(self, folder):
        self.folder = folder
        self.fd = os.open(folder / "backing", os.O_RDWR)

    def misbehave(self):
        while (self.folder / "stall").exists():
            (self.folder / "stalled").touch()
            time.sleep(0.01)
        if (self.folder / "slow").exists():
            time.sleep(0.02)
        if (self.folder / "fail").exists():
            raise fusepy.FuseOSError(errno.EIO)

    def getattr(self, path, fh=None):
        if path not in ("/", "/disk"):
            raise fusepy.FuseOSError(errno.ENOENT)
        return {"st_mode": 0o40777 if path == "/" else 0o100666, "st_nlink": 1,
                "st_size": os.fstat(self.fd).st_size}

    def truncate(self, path, length, fh=None):
        os.ftruncate(self.fd, length)

    def read(self, path, size, offset, fh):
        self.misbehave()
        if any(0 <= int(mark.suffix[1:]) - offset < size for mark in self.folder.glob("bad.*")):
            raise fusepy.FuseOSError(errno.EIO)
        return os.pread(self.fd, size, offset)

    def write(self, path, data, offset, fh):
        self.misbehave()
        return os.pwrite(self.fd, data, offset)


if __name__ == "__main__":
    home = Path(sys.argv[1])
    fusepy.FUSE(Disk(home), str(home / "mount"), foreground=True, allow_other=True,
                big_writes=True)

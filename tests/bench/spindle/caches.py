"""The caches, each on a whole Device.

running() starts one with no stored byte in RAM, gives its address, and stops it. All that it took
in outlives the stop if `to_fill`. flush() returns when the writes that it has in hand are done.
"""
import contextlib
import subprocess

from harness import GIB, KIB, MIB, Edge, tool
from harness.host import scratch_folder
from rig.servers import Nginx, TrafficServer


class RingsideOnDisk:
    title = "Ringside"

    def __init__(self, origin, device):
        self._device = device
        self._edge = Edge(origin, store=[device.path], workers=None, listen_tls=None)
        self._edge.arguments = ["--state", self._edge.folder / "state"]
        self._edge.echoes_log = False

    def close(self):
        self._edge.__exit__()

    @contextlib.contextmanager
    def running(self, to_fill=False):
        self._edge.start()
        self._device.wait_until_quiet(0.1)
        self._device.drop_cached_pages()
        yield self._edge.address()
        self._edge.stop()

    def flush(self):
        self._device.wait_until_quiet(1.5)


class NginxOnDisk:
    title = "nginx"

    def __init__(self, origin, device):
        self._origin, self._device = origin, device
        # Otherwise ext4 would still be writing its inode tables during the playback.
        subprocess.run([tool("mkfs.ext4"), "-q", "-E", "lazy_itable_init=0,lazy_journal_init=0",
                        device.path], check=True)
        self._folder = scratch_folder()

    def close(self):
        self._folder.rmdir()

    @contextlib.contextmanager
    def running(self, to_fill=False):
        self._device.drop_cached_pages()
        subprocess.run([tool("mount"), "-o", "noatime", self._device.path, self._folder],
                       check=True)
        try:
            self._load_metadata()
            nginx = Nginx(self._origin)
            nginx.pinning, nginx.cache_path = [], self._folder / "cache"
            # With tcp_nopush, the tail of a response can wait 40 ms for an acknowledgement.
            nginx.file_settings = "tcp_nopush off;"
            with nginx:
                self.flush()
                yield nginx.address()
        finally:
            subprocess.run([tool("umount"), self._folder], check=True)

    def _load_metadata(self):
        pass

    def flush(self):
        subprocess.run(["sync", "--file-system", self._folder], check=True)


class NginxWithInodes(NginxOnDisk):
    """Every folder and inode is in RAM, as after the walk of its cache loader."""

    title = "nginx, inodes in RAM"

    def _load_metadata(self):
        for path in self._folder.rglob("*"):
            path.stat()


class TrafficServerOnDisk:
    title = "Traffic Server"
    RECORDS = {
        "admin.user_id": "#-1",  # stays root, to open the device
        "cache.target_fragment_size": 4 * MIB - 72,  # the most: 72 bytes are a fragment's header
        "cache.min_average_object_size": 256 * KIB,
        "cache.agg_write_backlog": 256 * MIB,
        "cache.ram_cache_cutoff": GIB,
    }

    def __init__(self, origin, device):
        self._origin, self._device = origin, device

    def close(self):
        pass

    @contextlib.contextmanager
    def running(self, to_fill=False):
        server = TrafficServer(self._origin)
        server.pinning, server.storage = [], self._device.path
        # It forgets at a stop what it has stored since it last saved its directory.
        server.records = {**self.RECORDS, "cache.dir.sync_frequency": 1 if to_fill else 60}
        with server:
            self._device.wait_until_quiet(0.1)
            self._device.drop_cached_pages()
            yield server.address()
            if to_fill:
                self._device.wait_until_quiet(2)

    def flush(self):
        self._device.wait_until_quiet(0.5)


CACHES = {"ringside": [RingsideOnDisk], "nginx": [NginxOnDisk, NginxWithInodes],
          "trafficserver": [TrafficServerOnDisk]}

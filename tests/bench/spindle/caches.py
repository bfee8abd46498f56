"""The caches, each on a whole Device. running() starts one with nothing of the device in RAM."""
import contextlib

from harness import Edge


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
    def running(self):
        self._device.drop_cached_pages()
        self._edge.start()
        # What it has read in order to start must not serve a viewer.
        self._device.wait_until_quiet(0.1)
        self._device.drop_cached_pages()
        yield self._edge.address()
        self._edge.stop()

    def flush(self):
        """Returns when what it has taken in is on the device."""
        self._device.wait_until_quiet(1.5)


CACHES = {"ringside": RingsideOnDisk}

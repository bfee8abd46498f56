"""An origin whose every object has bytes of its own, and which does not outrun the disk."""
import contextlib
import re
import socket
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from harness import KIB, Seeded

PIECE = 256 * KIB


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with contextlib.suppress(ConnectionError):
            super().handle()

    def do_GET(self):
        self.server.asked.append(self.path)
        size = self.server.sizes[self.path]
        part = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        start, end = (int(part[1]), min(int(part[2] or size) + 1, size)) if part else (0, size)
        self.send_response(206 if part else 200)
        if part:
            self.send_header("Content-Range", f"bytes {start}-{end - 1}/{size}")
        for name, value in {
            "Content-Length": end - start, "Accept-Ranges": "bytes", "ETag": f'"{size:x}"',
            "Content-Type": "image/jpeg" if self.path.endswith(".jpg") else "video/mp4",
            "Cache-Control": "max-age=86400",
        }.items():
            self.send_header(name, value)
        self.end_headers()
        for offset in range(start, end, PIECE):
            piece = Seeded(size, self.path)[offset:min(offset + PIECE, end)]
            self.server.wait_for_turn(len(piece))
            self.wfile.write(piece)

    def log_message(self, *_):
        pass


class Library(ThreadingHTTPServer):
    """Serves the objects of these visits. `asked` has the path of every request so far.

    Its responses share `bytes_per_s`, and pause while the device writes: a cache may decline to
    store what arrives faster than its disk takes it.
    """

    request_queue_size = socket.SOMAXCONN

    def __init__(self, visits, device, bytes_per_s):
        super().__init__(("127.0.0.1", 0), Handler)
        self.port = self.server_address[1]
        self.url = f"http://127.0.0.1:{self.port}"
        self.sizes = {fetch.path: fetch.size for visit in visits for fetch in visit}
        self.asked = []
        self._device, self._bytes_per_s = device, bytes_per_s
        self._turn, self._due = threading.Lock(), 0

    def wait_for_turn(self, size):
        with self._turn:
            while self._device.is_writing():
                time.sleep(0.001)
            now = time.monotonic()
            # It may make up for 10 ms of lateness.
            self._due = max(self._due, now - 0.01) + size / self._bytes_per_s
            delay = self._due - now
        time.sleep(max(0, delay))

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

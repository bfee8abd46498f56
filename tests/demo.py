"""`make run`: an edge on loopback with a throw-away store, in front of a demo or a real origin."""
import argparse
import http.server
import signal
import subprocess
import sys
import tempfile
import threading
import time
import zlib
from pathlib import Path

BINARY = Path(__file__).resolve().parents[1] / "build/ringside"
PAGE = """<!doctype html>
<title>Ringside demo</title>
<p>The origin made this page at {now}. Reload: it stays the same for a minute.
<p><a href="/large.bin">/large.bin</a> is 32 MiB. <a href="/private">/private</a> is never cached.
"""


class DemoOrigin(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        now = time.strftime("%H:%M:%S")
        path = self.path.partition("?")[0]
        if path == "/":
            self.answer(200, "text/html", "max-age=60", PAGE.format(now=now).encode())
        elif path == "/large.bin":
            self.answer(200, "application/octet-stream", "max-age=3600", bytes(32 << 20))
        elif path == "/private":
            self.answer(200, "text/plain", "private", f"Made for you at {now}.\n".encode())
        else:
            self.answer(404, "text/plain", "max-age=10", b"Try /, /large.bin or /private.\n")

    do_HEAD = do_GET

    def answer(self, status, content_type, cache_control, body):
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", len(body))
        self.send_header("Cache-Control", cache_control)
        self.send_header("ETag", f'"{zlib.crc32(body):x}"')
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    def log_request(self, code="-", size="-"):
        print(f"demo origin: {self.requestline!r} {code}", flush=True)


def start_demo_origin():
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), DemoOrigin)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return f"http://127.0.0.1:{server.server_port}"


def serve(origin, listen, folder):
    edge = subprocess.Popen([BINARY, "serve", "--origin", origin, "--listen", listen,
                             "--store", f"{folder}/store:256M", "--control", f"{folder}/control"],
                            stderr=subprocess.PIPE, text=True, start_new_session=True)
    for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        signal.signal(number, lambda *_: edge.terminate())
    url = None
    for line in edge.stderr:
        print(line, end="", flush=True)
        if line.startswith("ringside: listening on "):
            url = line.split()[-1]
        elif line == "ringside: ready\n":
            print(f"\nCaching {origin}. Run this twice, and watch Cache-Status:\n\n"
                  f"    curl -i {url}/\n\n"
                  f"Then look inside:\n\n    build/ringside status --control {folder}/control\n\n"
                  "Ctrl-C stops it.", flush=True)
    return edge.wait()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--origin")
    parser.add_argument("--listen", default="127.0.0.1:8080")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="ringside-") as folder:
        return serve(options.origin or start_demo_origin(), options.listen, folder)


if __name__ == "__main__":
    sys.exit(main())

"""What happened in a trial: counts, faults, and the exchanges that led to them."""
import collections
import threading
import time
from urllib.parse import unquote

REQUEST_FIELDS = ("Range", "If-Range", "If-None-Match", "If-Modified-Since", "Accept-Encoding",
                  "Cache-Control", "Cookie", "Authorization", "X-Trouble", "X-Device", "X-Region")
RESPONSE_FIELDS = ("X-Edition", "Content-Range", "Content-Length", "Content-Encoding", "ETag",
                   "Last-Modified", "Vary", "Location", "Cache-Status")
FAULTS_SHOWN = 3
LINES_SHOWN = 24


def _show(headers, names):
    return " | ".join(f"{name}: {headers[name]}" for name in names if name in headers)


class Record:
    def __init__(self):
        self.counts = collections.Counter()
        self.faults = []
        self._lines = []
        self._lock = threading.Lock()
        self._start = time.monotonic()

    def count(self, what, times=1):
        with self._lock:
            self.counts[what] += times

    def note(self, path, text):
        """`path` is that of a copy, of a file, or empty for the whole site."""
        with self._lock:
            self._lines.append((unquote(path), f"{time.monotonic() - self._start:7.3f} {text}"))

    def fault(self, path, text):
        self.note(path, f"FAULT: {text}")
        self.faults.append((unquote(path), text, len(self._lines)))

    def origin(self, path, request, backend, answer, fault):
        self.count("origin requests")
        if fault:
            self.count("origin faults")
        self.note(path, f"    origin {backend}, for #{request.headers.get('X-Visit')}: "
                  f"{request.method} {request.query} {_show(request.headers, REQUEST_FIELDS)} => "
                  f"{f'[{fault}] ' if fault else ''}{answer.status}, {len(answer.body)} bytes by "
                  f"{answer.framing}, {_show(answer.headers, RESPONSE_FIELDS)}")

    def asked(self, visit):
        self.note(visit.path, f"#{visit.number} asks by {visit.protocol}: {visit.method} "
                  f"{visit.query} {_show(visit.headers, REQUEST_FIELDS)}")

    def answered(self, visit):
        self.note(visit.path, f"#{visit.number} gets {visit.status}, {len(visit.body)} bytes, "
                  f"{visit.ending}: {_show(visit.fields, RESPONSE_FIELDS)}")

    def report(self):
        """The first faults, each after the last exchanges about its URL."""
        lines = []
        for path, text, position in self.faults[:FAULTS_SHOWN]:
            story = [line for about, line in self._lines[:position] if path.startswith(about)]
            lines += ["", f"{path}: {text}", *story[-LINES_SHOWN:]]
        return "\n".join(lines)

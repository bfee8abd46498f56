"""A scriptable HTTP/1.1 origin, a thread per connection.

    origin.serve("/a", b"hello")                    # cacheable, with ETag, 304 and ranges
    origin.serve("/big", Seeded(5 * GIB), gate=Gate(at=MIB))

    @origin.route("/scripted/*")
    def _(request):
        request.start(200, {"Cache-Control": "max-age=60"}, length=10)
        request.write(b"half ")
        request.close()

    assert origin.count("/a") == 1
"""
import contextlib
import email.utils
import http.client
import itertools
import re
import socket
import ssl
import threading
import traceback
import weakref

from .certificates import certificate
from .host import PATIENCE_S, wait_until
from .wire import Cut, Wire, as_bytes, format_chunk, format_head, pieces, with_defaults


class Gate:
    """Holds responses until the test opens it.

    A handler calls hold(). Given to Origin.serve(), it holds before the head, or with `at`, before
    that offset of the object. All gates open when the test ends.
    """

    _all = weakref.WeakSet()

    def __init__(self, at=None):
        self.at = at
        self._arrivals = []
        self._opened = threading.Event()
        Gate._all.add(self)

    def hold(self):
        self._arrivals.append(None)
        self._opened.wait()

    def wait_reached(self, count=1):
        """Waits until `count` responses have come to the gate."""
        wait_until(lambda: len(self._arrivals) >= count,
                   lambda: f"{count} responses at the gate, not {len(self._arrivals)}")

    def open(self):
        self._opened.set()

    @classmethod
    def open_all(cls):
        for gate in list(cls._all):
            gate.open()


class Request:
    """What the origin was asked, and the means to answer.

    method, target, path, query, version, headers, body
    connection    1 for the origin's first connection, and so on
    server_name   the TLS SNI, or None
    sent          body bytes written so far
    finished      an Event, set when the handler has ended, perhaps because the edge hung up
    wire          the connection itself, for tunnels and odd reads
    """

    def __init__(self, wire, connection):
        line, self.headers = wire.read_head()
        self.method, self.target, self.version = line.split(" ")
        self.path, _, self.query = self.target.partition("?")
        self.body = b""
        self.connection = connection
        self.server_name = getattr(wire.socket, "requested_name", None)
        self.sent = 0
        self.finished = threading.Event()
        self.wire = wire
        self._chunked = False
        self._bodiless = False
        self._keep_alive = self.headers.get("Connection", "").lower() != "close"

    def __repr__(self):
        return f"<{self.method} {self.target} {self.headers}>"

    def body_pieces(self):
        """For a route with read_body=False: yields the body as it arrives."""
        return self.wire.read_body(self.headers, until_close=False)

    def respond(self, status=200, headers=None, body=b"", chunked=False):
        """Sends a whole response. The body is bytes, text or Seeded."""
        body = as_bytes(body)
        self.start(status, headers, None if chunked else len(body))
        for piece in pieces(body):
            self.write(piece)
        self.finish()

    def start(self, status=200, headers=None, length=None):
        """Sends a head, with Date unless that is None. Without a length the body is chunked."""
        defaults = {"Date": email.utils.formatdate(usegmt=True)}
        never_has_body = status < 200 or status in (204, 304)
        if not never_has_body:
            defaults["Content-Length"] = length
            defaults["Transfer-Encoding"] = "chunked" if length is None else None
        headers = with_defaults(headers, defaults)
        if length is None and "Content-Length" in headers:
            raise ValueError("give the length as length=, not as a header")
        self._bodiless = never_has_body or self.method == "HEAD"
        self._chunked = "Transfer-Encoding" in headers and not self._bodiless
        if headers.get("Connection", "").lower() == "close":
            self._keep_alive = False
        reason = http.client.responses.get(status, "Unknown")
        self.raw(format_head(f"HTTP/1.1 {status} {reason}", headers))

    def write(self, data):
        """Sends part of the body."""
        if data and not self._bodiless:
            data = bytes(as_bytes(data))
            self.sent += len(data)
            self.raw(format_chunk(data) if self._chunked else data)

    def finish(self):
        """Ends a chunked body. A handler that returns does this by itself."""
        if self._chunked:
            self._chunked = False
            self.raw(format_chunk(b""))

    def raw(self, data):
        """Sends bytes as they are."""
        self.wire.send(data)

    def close(self, reset=False):
        """Ends the connection now, whole response or not."""
        self._chunked = self._keep_alive = False
        if reset:
            self.wire.reset()
        else:
            self.wire.close()


class Static:
    """An object as a file server would serve it. Its attributes may be changed at any time.

    body      bytes, text or Seeded
    headers   added to `Cache-Control: max-age=3600` and the ETag; a value of None removes one
    etag      None for none; replace() changes it
    ranges    False ignores Range. Several ranges at once are always ignored.
    chunked   hides the length of a 200
    gate      a Gate, or a list of them in order, to hold or drip the response
    cut_at    closes the connection before this offset of the object
    """

    def __init__(self, body, headers=None, *, status=200, etag='"v1"', ranges=True, chunked=False,
                 gate=None, cut_at=None):
        self.body, self.headers, self.status, self.etag = body, headers, status, etag
        self.ranges, self.chunked, self.gate, self.cut_at = ranges, chunked, gate, cut_at
        self._versions = itertools.count(2)

    def replace(self, body):
        """A new version, with a new ETag. Responses under way finish with the old one."""
        self.body, self.etag = body, self.etag and f'"v{next(self._versions)}"'

    def __call__(self, request):
        gates = self.gate if isinstance(self.gate, list) else [self.gate] if self.gate else []
        body, cut_at = as_bytes(self.body), self.cut_at
        headers = with_defaults(self.headers, {
            "Cache-Control": "max-age=3600", "ETag": self.etag,
            "Accept-Ranges": "bytes" if self.ranges else None})
        status, start, end = self._select(request.headers, headers, len(body))
        if status in (206, 416):
            span = f"{start}-{end - 1}" if status == 206 else "*"
            headers.pairs.append(("Content-Range", f"bytes {span}/{len(body)}"))
        for gate in gates:
            if gate.at is None:
                gate.hold()
        request.start(status, headers, None if self.chunked and status == 200 else end - start)
        if request.method == "HEAD":
            return
        stop = end if cut_at is None else max(start, min(end, cut_at))
        for gate in [*(gate for gate in gates if gate.at in range(start, stop)), None]:
            until = gate.at if gate else stop
            for piece in pieces(body, start, until):
                request.write(piece)
            if gate:
                gate.hold()
            start = until
        if stop < end:
            request.close()

    def _select(self, asked, headers, size):
        """(status, start, end)"""
        if self.status != 200:
            return self.status, 0, size
        etag, modified = headers.get("ETag"), headers.get("Last-Modified")
        if "If-None-Match" in asked:
            tags = [tag.strip().removeprefix("W/") for tag in asked["If-None-Match"].split(",")]
            if etag and etag.removeprefix("W/") in tags:
                return 304, 0, 0
        elif modified and asked.get("If-Modified-Since") == modified:
            return 304, 0, 0
        span = re.fullmatch(r"bytes=(\d+)-(\d*)|bytes=-(\d+)", asked.get("Range", ""))
        condition = asked.get("If-Range")
        changed = condition and (condition.startswith("W/") or condition not in (etag, modified))
        if not self.ranges or not span or changed:
            return 200, 0, size
        first, last, suffix = span.groups()
        start = max(size - int(suffix), 0) if suffix else int(first)
        end = min(int(last) + 1, size) if last else size
        return (206, start, end) if start < end else (416, 0, 0)


class Origin:
    """Listens on `host`, which may be "::1". `tls` is True or a Certificate.

    url, port
    requests      every Request so far, in order of arrival
    connections   how many were accepted

    A path without a route gets an uncacheable 404. An exception in a handler fails the test.
    """

    def __init__(self, host="127.0.0.1", port=0, tls=None):
        self.requests = []
        self.connections = 0
        self._routes = {}
        self._open = set()
        self._failures = []
        self._holder = None
        self._tls = self._tls_context(certificate() if tls is True else tls) if tls else None
        self._family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.host, self.port = host, port
        self.start()
        self.authority = f"[{host}]:{self.port}" if ":" in host else f"{host}:{self.port}"
        self.url = f"http{'s' if tls else ''}://{self.authority}"

    def route(self, path, handler=None, read_body=True):
        """Sends requests for `path` to handler(request); also a decorator.

        The query is not matched. A final * matches any rest, and the longest match wins. With
        read_body=False the handler reads the body and answers Expect itself.
        """
        if handler is None:
            return lambda function: self.route(path, function, read_body)
        self._routes[path] = handler, read_body
        return handler

    def serve(self, path, body=b"hello", headers=None, **options):
        """Routes `path` to a Static, and returns that."""
        return self.route(path, Static(body, headers, **options))

    def seen(self, path=None):
        """The requests for a path, or for a target with its query; all by default."""
        return [request for request in list(self.requests)
                if path in (None, request.path, request.target)]

    def count(self, path=None):
        return len(self.seen(path))

    def bytes_sent(self, path=None):
        return sum(request.sent for request in self.seen(path))

    def wait_for_requests(self, count=1, path=None):
        """Waits until there are at least `count`, and returns them."""
        wait_until(lambda: self.count(path) >= count,
                   lambda: f"{count} requests at the origin, which saw {self.seen(path)}")
        return self.seen(path)

    def close_connections(self):
        """Hangs up on every connection, idle or not."""
        for wire in list(self._open):
            with contextlib.suppress(OSError):
                socket.socket.shutdown(wire.socket, socket.SHUT_RDWR)

    def start(self):
        """Listens again after stop(), on the same port."""
        listener = socket.create_server((self.host, self.port), family=self._family, backlog=4096)
        if self._holder:
            self._holder.close()
        self.port = listener.getsockname()[1]
        self._listener = listener
        self._acceptor = threading.Thread(target=self._accept, args=[listener], daemon=True)
        self._acceptor.start()

    def stop(self):
        """Hangs up, and refuses connections from now on."""
        if not self._acceptor.is_alive():
            return
        self._listener.shutdown(socket.SHUT_RDWR)
        self._acceptor.join()
        self._listener.close()
        self.close_connections()
        # Keeps the port from being given to another test.
        self._holder = socket.socket(self._family)
        self._holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._holder.bind((self.host, self.port))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        failures = list(self._failures)
        self.stop()
        self._holder.close()
        assert not failures, "an origin handler failed:\n" + failures[0]

    @staticmethod
    def _tls_context(identity):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(*identity)
        context.sni_callback = lambda peer, name, _: setattr(peer, "requested_name", name)
        return context

    def _accept(self, listener):
        with contextlib.suppress(OSError):
            while True:
                peer, _ = listener.accept()
                peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                peer.settimeout(20 * PATIENCE_S)
                self.connections += 1
                wire = Wire(peer)
                self._open.add(wire)
                threading.Thread(target=self._converse, args=[wire, self.connections],
                                 daemon=True).start()

    def _converse(self, wire, connection):
        try:
            if self._tls:
                wire.socket = self._tls.wrap_socket(wire.socket, server_side=True)
            while self._answer(Request(wire, connection)):
                pass
        except (Cut, ConnectionError, ssl.SSLError):
            pass
        except BaseException:
            self._failures.append(traceback.format_exc())
            traceback.print_exc()
        finally:
            wire.close()
            self._open.discard(wire)

    def _answer(self, request):
        handler, read_body = self._find_route(request.path)
        self.requests.append(request)
        try:
            if read_body:
                if request.headers.get("Expect", "").lower() == "100-continue":
                    request.raw(b"HTTP/1.1 100 Continue\r\n\r\n")
                request.body = b"".join(request.body_pieces())
            handler(request)
            request.finish()
        finally:
            request.finished.set()
        return request._keep_alive

    def _find_route(self, path):
        if path in self._routes:
            return self._routes[path]
        matches = [key for key in list(self._routes)
                   if key.endswith("*") and path.startswith(key[:-1])]
        if matches:
            return self._routes[max(matches, key=len)]
        return lambda request: request.respond(404, {"Cache-Control": "no-store"}), True

"""The HTTP/1.1 side of Client."""
import re

from .wire import Cut, format_chunk, format_head, pieces, with_defaults


class Exchange:
    """The next response on a wire."""

    def __init__(self, wire, method):
        self.wire = wire
        self.reusable = False
        self._method = method
        self._body = iter(())
        self._keep_alive = False

    def read_head(self):
        line, headers = self.wire.read_head()
        match = re.fullmatch(r"HTTP/1\.[01] (\d{3}) .*", line)
        assert match, f"malformed status line {line[:200]!r}"
        status = int(match[1])
        self._keep_alive = status != 101 and "close" not in headers.get("Connection", "").lower()
        if self._method != "HEAD" and status >= 200 and status not in (204, 304):
            self._body = self.wire.read_body(headers, until_close=True)
        return status, headers

    def read_piece(self):
        data = next(self._body, b"")
        self.reusable = self._keep_alive and not data
        return data

    def abandon(self):
        self.reusable = self._keep_alive = False
        self.wire.close()


class Connection:
    """Carries one request at a time."""

    def __init__(self, wire):
        self.wire = wire
        self._last = None

    @property
    def available(self):
        return self._last.reusable

    def send(self, method, target, headers, body):
        sized = hasattr(body, "__len__")
        if body is not None:
            headers = with_defaults(headers, {"Content-Length": len(body)} if sized
                                    else {"Transfer-Encoding": "chunked"})
        self._last = Exchange(self.wire, method)
        try:
            self.wire.send(format_head(f"{method} {target} HTTP/1.1", headers))
            if sized:
                for piece in pieces(body):
                    self.wire.send(piece)
            elif body is not None:
                for piece in filter(None, body):
                    self.wire.send(format_chunk(piece))
                self.wire.send(format_chunk(b""))
        except Cut:
            pass  # The server may have answered early; reading tells.
        return self._last

"""HTTP/1.1 framing, strictly read, for both the origin and the clients."""
import re
import socket
import ssl
import struct

PIECE = 256 * 1024


class Cut(Exception):
    """The peer closed or reset before the message was whole."""


class Headers:
    """Header fields in order, made from a dict or pairs. Names ignore case.

    headers[name] and headers.get(name) join repeated fields with ", "; all(name) lists them.
    """

    def __init__(self, fields=None):
        pairs = fields.items() if hasattr(fields, "items") else fields or ()
        self.pairs = [(name, str(value)) for name, value in pairs if value is not None]

    def items(self):
        return list(self.pairs)

    def all(self, name):
        return [value for key, value in self.pairs if key.lower() == name.lower()]

    def get(self, name, default=None):
        values = self.all(name)
        return ", ".join(values) if values else default

    def __getitem__(self, name):
        if name not in self:
            raise KeyError(f"no {name} in {self}")
        return self.get(name)

    def __contains__(self, name):
        return bool(self.all(name))

    def __repr__(self):
        return f"Headers({self.pairs})"


def with_defaults(fields, defaults):
    """Headers of `fields`, after those defaults that it does not name. A None removes one."""
    pairs = list(fields.items() if hasattr(fields, "items") else fields or ())
    named = {name.lower() for name, _ in pairs}
    return Headers([pair for pair in defaults.items() if pair[0].lower() not in named] + pairs)


def as_bytes(data):
    """Text as Latin-1; bytes and Seeded as they are."""
    return data.encode("latin-1") if isinstance(data, str) else data


def pieces(body, start=0, end=None):
    """Bytes or Seeded, a bounded piece at a time."""
    end = len(body) if end is None else end
    for offset in range(start, end, PIECE):
        yield body[offset:min(offset + PIECE, end)]


def format_head(first_line, headers):
    lines = [first_line, *(f"{name}: {value}" for name, value in headers.items()), "", ""]
    return as_bytes("\r\n".join(lines))


def format_chunk(data):
    """Empty data makes the last chunk."""
    return b"%x\r\n%s\r\n" % (len(data), data)


class Wire:
    """A socket with a read buffer. Reads raise Cut when the connection ends too early."""

    def __init__(self, connected):
        self.socket = connected
        self.buffer = b""

    def send(self, data):
        try:
            self.socket.sendall(as_bytes(data))
        except (ConnectionError, ssl.SSLError) as error:
            raise Cut(repr(error)) from error

    def receive(self, limit=PIECE):
        """At most `limit` bytes; b"" after an orderly close."""
        if self.buffer:
            data, self.buffer = self.buffer[:limit], self.buffer[limit:]
            return data
        try:
            return self.socket.recv(limit)
        except (ConnectionError, ssl.SSLError) as error:
            raise Cut(repr(error)) from error

    def read_until(self, end):
        """What comes before `end`, which is consumed too."""
        data = b""
        while end not in data:
            more = self.receive(4096)
            if not more:
                raise Cut(f"closed after {data[-200:]!r}")
            data += more
        data, _, rest = data.partition(end)
        self.buffer = rest + self.buffer
        return data

    def read_head(self):
        """(first line, Headers)"""
        first, *lines = self.read_until(b"\r\n\r\n").decode("latin-1").split("\r\n")
        fields = [re.fullmatch(r"([\w!#$%&'*+.^`|~-]+):[ \t]*([^\r\n]*?)[ \t]*", line)
                  for line in lines]
        assert all(fields), f"malformed head: {first!r} {lines}"
        return first, Headers(field.groups() for field in fields)

    def read_exactly(self, count):
        """Yields pieces that add up to `count`."""
        while count:
            data = self.receive(min(count, PIECE))
            if not data:
                raise Cut(f"closed with {count} bytes to go")
            count -= len(data)
            yield data

    def read_body(self, headers, until_close):
        """Yields the pieces of the body that `headers` announce. Trailers are dropped."""
        if "Transfer-Encoding" in headers:
            assert "Content-Length" not in headers, f"ambiguous framing: {headers}"
            while size := int(self.read_until(b"\r\n").split(b";")[0], 16):
                yield from self.read_exactly(size)
                assert self.read_until(b"\r\n") == b"", "a chunk is longer than its size"
            while self.read_until(b"\r\n"):
                pass
        elif "Content-Length" in headers:
            yield from self.read_exactly(int(headers["Content-Length"]))
        elif until_close:
            yield from iter(self.receive, b"")

    def close(self):
        self.socket.close()

    def reset(self):
        """Closes with a TCP reset."""
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.socket.close()

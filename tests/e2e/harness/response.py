"""A response that is read on demand, the same for every protocol."""
import json
import re

from .seeded import check_bytes
from .wire import Cut


def parse_cache_status(value):
    """The parameters of the last cache in an RFC 9211 list, which must be Ringside."""
    last = re.findall(r'(?:"(?:\\.|[^"\\])*"|[^,])+', value)[-1]
    name, *parameters = (part.strip() for part in re.findall(r'(?:"(?:\\.|[^"\\])*"|[^;])+', last))
    assert name == "Ringside", value
    return {key: int(text) if re.fullmatch(r"-?\d+", text) else text.strip('"') if equals else True
            for key, equals, text in (parameter.partition("=") for parameter in parameters)}


class Response:
    """Each attribute and method waits for as much as it needs, and raises Cut if that never comes.

    status, headers
    interim        the 1xx responses before it, as (status, Headers)
    cache_status   such as {"hit": True, "ttl": 59} or {"fwd": "uri-miss", "stored": True}
    hit            whether Cache-Status says so
    body           all that read() and its like have not taken yet
    """

    def __init__(self, source):
        self._source = source
        self._interim = []
        self._head = None
        self._body = None
        self._buffer = b""
        self._cut = None
        self.received = 0

    def wait_for_head(self):
        while not self._head:
            status, headers = self._source.read_head()
            if status >= 200 or status == 101:
                self._head = status, headers
            else:
                self._interim.append((status, headers))
        return self

    @property
    def status(self):
        return self.wait_for_head()._head[0]

    @property
    def headers(self):
        return self.wait_for_head()._head[1]

    @property
    def interim(self):
        return self.wait_for_head()._interim

    @property
    def cache_status(self):
        return parse_cache_status(self.headers["Cache-Status"])

    @property
    def hit(self):
        return "hit" in self.cache_status

    def wait_for_body(self):
        if self._body is None:
            self._body = self.read()
        return self

    @property
    def body(self):
        return self.wait_for_body()._body

    @property
    def text(self):
        return self.body.decode()

    def json(self):
        return json.loads(self.body)

    def read_some(self, limit=None):
        """The next bytes that arrive; b"" at the end."""
        self.wait_for_head()
        if self._cut:
            raise self._cut
        try:
            data = self._buffer or self._source.read_piece()
        except Cut as cut:
            self._cut = cut
            raise
        limit = len(data) if limit is None else limit
        data, self._buffer = data[:limit], data[limit:]
        self.received += len(data)
        return data

    def read(self, count=None):
        """`count` bytes, fewer only at the end; by default all the rest."""
        parts = []
        while count != 0 and (data := self.read_some(count)):
            parts.append(data)
            count = count and count - len(data)
        return b"".join(parts)

    def check(self, expected, start=0, end=None, may_be_cut=False):
        """Reads the rest in bounded memory, and fails unless the body is expected[start:end].

        What read() took is not checked. Returns False if it was cut, and that is allowed.
        """
        if self._body:
            check_bytes(self._body, expected, start + self.received - len(self._body))
        try:
            while data := self.read_some():
                check_bytes(data, expected, start + self.received - len(data))
        except Cut:
            if may_be_cut:
                return False
            raise
        assert self.received == (len(expected) if end is None else end) - start, self
        return True

    def close(self):
        """Walks away: closes the connection, or in HTTP/2 resets the stream."""
        self._source.abandon()

    def __repr__(self):
        return f"<Response {self._head or 'awaited'}>"

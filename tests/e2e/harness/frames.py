"""HTTP/2 frame by frame, for what a proper client would not do or would not show."""
import struct
from typing import NamedTuple

import hpack
import pytest

from .seeded import KIB
from .wire import Cut

DATA, HEADERS, PRIORITY, RST_STREAM, SETTINGS, _, PING, GOAWAY, WINDOW_UPDATE, CONTINUATION = \
    range(10)
END_STREAM = ACK = 1
END_HEADERS = 4
NO_ERROR, PROTOCOL_ERROR, INTERNAL_ERROR, FLOW_CONTROL_ERROR = range(4)
REFUSED_STREAM, CANCEL, ENHANCE_YOUR_CALM = 7, 8, 11
INITIAL_WINDOW_SIZE, MAX_FRAME_SIZE = 4, 5
FRAME_BYTES = 16 * KIB


def pack(kind, stream=0, payload=b"", flags=0):
    return len(payload).to_bytes(3, "big") + struct.pack("!BBI", kind, flags, stream) + payload


def word(value):
    return value.to_bytes(4, "big")


class Frame(NamedTuple):
    kind: int
    flags: int
    stream: int
    payload: bytes
    fields: dict

    @property
    def code(self):
        """Of RST_STREAM or GOAWAY."""
        return int.from_bytes(self.payload[4:8] if self.kind == GOAWAY else self.payload, "big")


class Peer:
    """A client that sends exactly the frames it is told to. Over "http1" it has no TLS."""

    def __init__(self, edge, window=65535, protocol="h2", **options):
        self.raw = edge.raw(protocol, **options)
        self.seen = []
        self._encoder, self._decoder = hpack.Encoder(), hpack.Decoder()
        self.send(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
                  + pack(SETTINGS, payload=struct.pack("!HI", INITIAL_WINDOW_SIZE, window)))

    def send(self, data):
        self.raw.send(data)

    def head(self, stream, path="/", fields=(), method="GET", flags=END_STREAM, host="localhost"):
        """The frames of a request's head."""
        pseudo = {":method": method, ":scheme": "https", ":authority": host, ":path": path}
        block = self._encoder.encode(
            [*(pair for pair in pseudo.items() if pair[1] is not None), *fields], huffman=False)
        starts = range(0, len(block), FRAME_BYTES)
        return b"".join(
            pack(CONTINUATION if start else HEADERS, stream, block[start:start + FRAME_BYTES],
                 (0 if start else flags) | (END_HEADERS if start == starts[-1] else 0))
            for start in starts)

    def request(self, *arguments, **options):
        self.send(self.head(*arguments, **options))

    def next_frame(self):
        header = b"".join(self.raw.read_exactly(9))
        payload = b"".join(self.raw.read_exactly(int.from_bytes(header[:3], "big")))
        fields = dict(self._decoder.decode(payload)) if header[3] == HEADERS else {}
        self.seen.append(Frame(*struct.unpack("!BBI", header[3:]), payload, fields))
        return self.seen[-1]

    def expect(self, kind, stream=0):
        """The next such frame."""
        while True:
            frame = self.next_frame()
            if (frame.kind, frame.stream) == (kind, stream):
                return frame

    def status(self, stream):
        return int(self.expect(HEADERS, stream).fields[":status"])

    def settle(self):
        """Returns when the server has dealt with all that was sent."""
        for _ in range(2):
            self.send(pack(PING, payload=bytes(8)))
            self.expect(PING)

    def total(self, kind, stream):
        """Bytes of DATA, or of WINDOW_UPDATE increments, seen so far."""
        return sum(len(frame.payload) if kind == DATA else frame.code
                   for frame in self.seen if (frame.kind, frame.stream) == (kind, stream))

    def expect_end(self):
        with pytest.raises(Cut):
            self.expect(None)

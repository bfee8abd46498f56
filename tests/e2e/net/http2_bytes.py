"""What a badly behaved HTTP/2 client sends."""
import struct

import hpack

HEADERS, RST_STREAM, SETTINGS = 1, 3, 4


def frame(kind, stream, payload, flags=0):
    return len(payload).to_bytes(3, "big") + struct.pack("!BBI", kind, flags, stream) + payload


def http2_requests(path, count, reset=False, fields=()):
    """A whole connection's bytes, from a client whose window takes one byte of each response.

    Braces in the path stand for the number of the stream.
    """
    encoder = hpack.Encoder()
    parts = [b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", frame(SETTINGS, 0, struct.pack("!HI", 4, 1))]
    for stream in range(1, 2 * count, 2):
        head = [(":method", "GET"), (":scheme", "http"), (":authority", "localhost"),
                (":path", path.format(stream)), *fields]
        parts.append(frame(HEADERS, stream, encoder.encode(head, huffman=False), flags=5))
        parts += [frame(RST_STREAM, stream, struct.pack("!I", 8))] * reset
    return b"".join(parts)

"""The soak's volume: batches of plain requests from lean clients to a lean origin.

The visitors' harness manages some tens of requests a second. These run in processes of their own,
parse next to nothing, and still compare every byte.
"""
import collections
import contextlib
import functools
import itertools
import multiprocessing
import random
import re
import socket
import ssl
import struct
import threading
import time

import hpack

from harness import KIB, MIB, PATIENCE_S, PROTOCOLS, Cut, Seeded
from visitors import FAILURES, LARGE_BYTES, tolerating_cuts

HOST = b"rush.test"
SMALL_SIZES = [1, 100, KIB, KIB, 4 * KIB, 16 * KIB]
BATCH_SIZE = 32
BATCHES_PER_CONNECTION = 20

DATA, HEADERS, RST_STREAM, SETTINGS, GOAWAY, WINDOW_UPDATE = 0, 1, 3, 4, 7, 8
END_STREAM, END_HEADERS = 1, 4

# A plain fork would copy the visitors' sockets and locks.
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(["harness"])


@functools.lru_cache(1024)
def body_of(path):
    """A path is /SIZE/NAME."""
    return bytes(Seeded(int(path.split(b"/")[1]), path.decode()))


class Origin:
    """It answers inside a `with`, whose end hangs up on every connection."""

    def __init__(self):
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=4096)
        self.url = f"http://127.0.0.1:{self._listener.getsockname()[1]}"

    def __enter__(self):
        self._process = PROCESSES.Process(target=serve, args=[self._listener])
        self._process.start()

    def __exit__(self, *_):
        self._process.kill()
        self._process.join()


def serve(listener):
    while True:
        threading.Thread(target=answer, args=[listener.accept()[0]], daemon=True).start()


def answer(peer):
    """A request comes in one piece."""
    with peer, contextlib.suppress(ConnectionError):
        while request := peer.recv(64 * KIB):
            body = body_of(request.split(b" ")[1])
            peer.sendall(b"HTTP/1.1 200 OK\r\nCache-Control: max-age=3600\r\n"
                         b"Content-Length: %d\r\n\r\n%s" % (len(body), body))


def read_exactly(reader, count):
    data = reader.read(count)
    if len(data) < count:
        raise Cut
    return data


def ask_http1(peer, reader, batches):
    """Yields (path, status, body)."""
    for paths in batches:
        peer.sendall(b"".join(b"GET %s HTTP/1.1\r\nHost: %s\r\n\r\n" % (path, HOST)
                              for path in paths))
        for path in paths:
            head = b"".join(itertools.takewhile(b"\r\n".__ne__, reader))
            if not (length := re.search(rb"\r\nContent-Length: (\d+)\r\n", head)):
                assert not reader.peek(1), f"no length in {head}"
                raise Cut
            yield path, int(head[9:12]), read_exactly(reader, int(length[1]))


def frame(kind, stream, payload, flags=0):
    return struct.pack("!IBI", len(payload) << 8 | kind, flags, stream) + payload


def status_in(block):
    """Without a dynamic table each block stands alone, and 200 is one byte."""
    if block.removeprefix(b"\x20").startswith(b"\x88"):
        return 200
    return int(hpack.Decoder().decode(block)[0][1])


def ask_http2(peer, reader, batches):
    """The same, but for the streams that are reset."""
    no_table_and_wide_windows = struct.pack("!HIHI", 1, 0, 4, 1 << 30)
    peer.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
                 + frame(SETTINGS, 0, no_table_and_wide_windows)
                 + frame(WINDOW_UPDATE, 0, struct.pack("!I", 1 << 30)))
    numbers = itertools.count(1, 2)
    for paths in batches:
        streams = {next(numbers): (path, []) for path in paths}
        peer.sendall(b"".join(
            frame(HEADERS, number, b"\x82\x87\x04%c%s\x01%c%s" % (len(path), path, len(HOST), HOST),
                  END_STREAM | END_HEADERS) for number, (path, _) in streams.items()))
        while streams:
            word, flags, number = struct.unpack("!IBI", read_exactly(reader, 9))
            kind, payload = word & 0xff, read_exactly(reader, word >> 8)
            if kind == GOAWAY:
                raise Cut
            if kind == RST_STREAM:
                streams.pop(number, None)
            elif kind in (HEADERS, DATA):
                streams[number][1].append(payload)
                if flags & END_STREAM:
                    path, (block, *pieces) = streams.pop(number)
                    yield path, status_in(block), b"".join(pieces)


def choose_path():
    """Mostly hits; one in five is new to the cache, and a few are large."""
    luck = random.random()
    if luck < 0.002:
        return b"/%d/large%d" % (LARGE_BYTES + MIB // 2, random.randrange(3))
    name = b"new%x" % random.getrandbits(64) if luck < 0.2 else b"%d" % random.randrange(40)
    return b"/%d/%s" % (random.choice(SMALL_SIZES), name)


def connect(address, protocol, context):
    peer = socket.create_connection(address, PATIENCE_S)
    peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if protocol == "http1":
        return peer
    context.set_alpn_protocols(["h2" if protocol == "h2" else "http/1.1"])
    return context.wrap_socket(peer, server_hostname="localhost")


def converse(peer, protocol, due_s, tally):
    batches = ([choose_path() for _ in range(BATCH_SIZE)] for _ in range(BATCHES_PER_CONNECTION)
               if time.monotonic() < due_s)
    ask = ask_http2 if protocol == "h2" else ask_http1
    with peer, peer.makefile("rb", 256 * KIB) as reader:
        for path, status, body in ask(peer, reader, batches):
            tally["status", status] += 1
            if status in FAILURES:
                continue
            assert status == 200 and body == body_of(path), f"{status}, wrong bytes for {path}"
            tally["whole", protocol] += 1
            tally["bytes checked"] += len(body)
            tally["large bodies", protocol] += len(body) >= LARGE_BYTES
            tally["small misses", protocol] += b"new" in path


def run(addresses, ca_file, seconds):
    """One client after another, over each protocol in turn. Returns the tally."""
    due_s, tally = time.monotonic() + seconds, collections.Counter()
    protocols = itertools.cycle(random.sample(PROTOCOLS, len(PROTOCOLS)))
    context = ssl.create_default_context(cafile=ca_file)
    while time.monotonic() < due_s:
        protocol = next(protocols)
        with tolerating_cuts(tally):
            converse(connect(addresses[protocol], protocol, context), protocol, due_s, tally)
    return tally

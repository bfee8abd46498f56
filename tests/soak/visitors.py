"""What the soak's clients and its operator do. Each function checks all that it is sent."""
import contextlib
import hashlib
import random
import re
import time
import zlib

from harness import KIB, MIB, PROTOCOLS, Cut, Seeded
from harness.seeded import check_bytes
from site_model import FLAVOURS

FAILURES = (500, 502, 503, 504)
LARGE_BYTES = MIB


class Visit:
    """One request for an item, sent at once."""

    def __init__(self, client, item, plain=False):
        self.protocol = client.protocol
        self.item, self.flavour, self.oldest = item, random.choice(FLAVOURS), item.purged_below
        self.method = "HEAD" if not plain and random.random() < 0.04 else "GET"
        self.headers = {"Flavour": self.flavour}
        if random.random() < 0.5:
            self.headers["Accept-Encoding"] = "gzip"
        if not plain:
            self._add_demands()
        self.response = client.start(item.path, self.headers, self.method)

    def _add_demands(self):
        if random.random() < 0.3 and self.item.size:
            edges = sorted(random.choices(range(self.item.size), k=random.choice([2, 2, 2, 4])))
            spans = [f"{first}-{last}" for first, last in zip(edges[::2], edges[1::2])]
            self.headers["Range"] = "bytes=" + random.choice(
                [",".join(spans), ",".join(spans), f"{edges[0]}-", f"-{edges[0] + 1}"])
        if random.random() < 0.05:
            self.headers["Cache-Control"] = random.choice(["no-cache", "max-age=0", "no-store"])
        if random.random() < 0.05:
            self.headers["If-None-Match"] = "*"

    def check(self, tally, limit=None, pause_s=0):
        """Reads the response, or about `limit` bytes of it. True if it was whole and good."""
        try:
            return self._check(tally, limit, pause_s)
        except (AssertionError, TimeoutError, zlib.error) as error:
            raise AssertionError(f"{error!r}: {self.method} {self.headers} for {self.item} "
                                 f"gave {self.response}") from error

    def _check(self, tally, limit, pause_s):
        response = self.response
        tally["status", response.status] += 1
        if response.status in FAILURES:
            response.read()
            return False
        if response.status == 416:  # of the coded bytes, which are fewer
            assert "Range" in self.headers and self.item.kind == "gzip"
        elif response.status == 304:
            assert "If-None-Match" in self.headers
        else:
            assert response.status in ((200, 206) if "Range" in self.headers else (200,))
            assert int(response.headers["Version"]) >= self.oldest, "a purged version"
        if response.status in (304, 416) or self.method == "HEAD":
            response.read()
            return True
        tally["hits"] += response.hit
        for data, body, offset in self._pieces():
            check_bytes(data, body, offset)
            tally["bytes checked"] += len(data)
            if limit is not None and response.received >= limit:
                response.close()
                return False
            if pause_s:
                time.sleep(pause_s)
        tally["large bodies", self.protocol] += response.received >= LARGE_BYTES
        return True

    def _pieces(self):
        """Yields (bytes, what they are part of, their offset in it)."""
        response, headers = self.response, self.response.headers
        coded = "Content-Encoding" in headers
        by_origin = coded and self.item.kind == "gzip"
        assert not coded or "Accept-Encoding" in self.headers or by_origin and not response.hit
        body = self.item.body(int(headers["Version"]), self.flavour, by_origin)
        if boundary := re.search(r"multipart/byteranges; boundary=(\S+)", headers["Content-Type"]):
            _, *parts, last = (b"\r\n" + response.read()).split(f"\r\n--{boundary[1]}".encode())
            assert parts and last == b"--\r\n"
            for part in parts:
                head, _, data = part.partition(b"\r\n\r\n")
                start, end = span_of(head.decode(), body)
                assert len(data) == end - start
                yield data, body, start
            return
        offset, end = (span_of(headers["Content-Range"], body) if response.status == 206
                       else (0, len(body)))
        inflater = zlib.decompressobj(31) if coded and not by_origin else None
        while data := response.read_some():
            data = inflater.decompress(data) if inflater else data
            yield data, body, offset
            offset += len(data)
        assert offset == end and (not inflater or inflater.eof), "a short body that seemed whole"


def span_of(text, body):
    first, last, length = re.search(r"bytes (\d+)-(\d+)/(\d+|\*)", text).groups()
    assert length in ("*", str(len(body)))
    # A range of a body that is still growing ends where the body does (RFC 8673).
    return int(first), min(int(last) + 1, len(body)) if length == "*" else int(last) + 1


def pick(site):
    """Some items are always popular, and others for a moment, so that clients meet in fills."""
    if random.random() < 0.4:
        return site.items[(int(time.monotonic() * 4) + random.randrange(3)) % len(site.items)]
    return random.choice(site.items[1:20] if random.random() < 0.6 else site.items)


def browse(edge, site, tally):
    with edge.client(random.choice(PROTOCOLS)) as client:
        for _ in range(random.randint(1, 12)):
            visits = [Visit(client, pick(site)) for _ in range(random.choice([1, 1, 2, 6]))]
            for visit in visits:
                tally["whole", client.protocol] += visit.check(tally)


def dawdle(edge, site, tally):
    with edge.client(random.choice(PROTOCOLS), receive_buffer=32 * KIB) as client:
        visits = [Visit(client, pick(site)) for _ in range(4)]
        visits[0].check(tally, limit=300 * KIB, pause_s=0.02)
        tally["slow clients"] += 1


def vanish(edge, site, tally):
    with edge.client(random.choice(PROTOCOLS)) as client:
        visits = [Visit(client, pick(site)) for _ in range(random.choice([1, 8]))]
        if random.random() < 0.5:
            visits[0].check(tally, limit=random.randrange(2 * MIB))
        for connection in client.connections:
            if random.random() < 0.5 and connection.wire.socket.fileno() >= 0:
                connection.wire.reset()
    with edge.raw(random.choice(["http1", "tls"])) as raw:
        request = b"POST /digest HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n\r\nsome"
        raw.send(request[:random.randint(0, len(request))])
    tally["vanished clients"] += 2


def upload(edge, site, tally):
    body = bytes(Seeded(random.choice([1, 70 * KIB, 600 * KIB]), random.random()))
    response = edge.request("POST", "/digest", body=random.choice([body, iter([body])]),
                            protocol=random.choice(PROTOCOLS))
    if response.status not in FAILURES:
        assert response.text == hashlib.sha256(body).hexdigest(), response
        tally["uploads"] += 1
    edge.request("POST", pick(site).path, body="invalidates")


def publish(edge, site, tally):
    """Changes an item at the origin, and mostly purges it. One thread does this."""
    item = pick(site)
    item.version += 1
    time.sleep(0.15)
    if random.random() < 0.2:
        return
    url = f"http://localhost{item.path}"
    rule = random.choice([*[{"url": url}] * 10, {"tag": item.tag},
                          {"prefix": url.rpartition("/")[0]}])
    soft = random.random() < 0.2
    response = edge.control("POST", "/v1/purge", {**rule, "soft": soft})
    # Without memory for the body or the rules, the API takes them to be too large.
    assert response.status in (200, 400, 413, *FAILURES), response.text
    if response.status == 200:
        tally["purges"] += 1
        item.purged_below = item.purged_below if soft else item.version


@contextlib.contextmanager
def tolerating_cuts(tally):
    """The faults may cut a connection. They may not hang one, or end the daemon."""
    try:
        yield
    except (Cut, OSError) as error:
        if isinstance(error, (TimeoutError, ConnectionRefusedError)):
            raise
        tally["cut"] += 1


def repeat(activity, edge, site, tally, is_over):
    while not is_over():
        with tolerating_cuts(tally):
            activity(edge, site, tally)

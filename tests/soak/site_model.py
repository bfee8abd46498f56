"""The soak's origin: objects of every kind, whose bytes follow from their name and version."""
import collections
import functools
import gzip
import hashlib
import random
import time

from harness import KIB, MIB, Seeded
from harness.origin import Static

OBJECT_COUNT = 240
SIZES = [0, 1, 900, 5 * KIB, 30 * KIB, 64 * KIB, 64 * KIB + 1, 200 * KIB, 300 * KIB, MIB + 7]
LARGE_SIZES = [3 * MIB, 3 * MIB, 7 * MIB + 1, 18 * MIB]
LIFETIMES = ["max-age=3600", "max-age=3600", "max-age=1", "max-age=1, stale-while-revalidate=60",
             "max-age=1, stale-if-error=60", "no-cache", "no-store"]
FLAVOURS = "abc"

# So many of each 120 responses.
FAULTS = {"resets": 1, "errors": 1, "garbled heads": 1, "cut bodies": 2, "delays": 10,
          "early hints": 1, "hang-ups": 1}
FAULT_DRAW = [*collections.Counter(FAULTS).elements(), *[None] * (120 - sum(FAULTS.values()))]


@functools.lru_cache(64)
def text(size, seed):
    return bytes(Seeded(size // 2 + 1, seed)).hex().encode()[:size]


@functools.lru_cache(64)
def gzipped(size, seed):
    return gzip.compress(text(size, seed), 1, mtime=0)


class Item:
    """`purged_below` is the oldest version that a request which starts now may be given."""

    def __init__(self, number):
        choose = random.Random(number).choice
        self.path = f"/items/{number % 8}/{number}"
        self.tag = f"tag-{number % 16}"
        self.kind = choose(["binary", "binary", "text", "gzip"])
        is_large = self.kind == "binary" and number % 20 == 0
        self.size = choose(LARGE_SIZES if is_large else SIZES)
        self.lifetime = choose(LIFETIMES)
        self.varies, self.chunked, self.ignores_ranges, self.lacks_etag = (
            choose([True, False, False, False]) for _ in range(4))
        self.version = self.purged_below = 1

    def seed(self, version, flavour):
        return f"{self.path} {version} {flavour if self.varies else ''}"

    def body(self, version, flavour, coded=False):
        maker = gzipped if coded else Seeded if self.kind == "binary" else text
        return maker(self.size, self.seed(version, flavour))

    def __repr__(self):
        return repr(vars(self))


class Site:
    def __init__(self, origin):
        self.items = [Item(number) for number in range(OBJECT_COUNT)]
        self.is_flaky = False
        self.faults = collections.Counter()
        origin.route("/items/*", self._serve)
        origin.route("/digest", lambda request: request.respond(
            body=hashlib.sha256(request.body).hexdigest()))

    def _serve(self, request):
        item = self.items[int(request.path.rpartition("/")[2])]
        if request.method == "POST":
            return request.respond(204)
        version, flavour = item.version, request.headers.get("Flavour")
        body = item.body(version, flavour, coded=item.kind == "gzip")
        static = Static(body, {
            "Cache-Control": item.lifetime, "Cache-Tag": item.tag, "Version": version,
            "Content-Type": "video/mp4" if item.kind == "binary" else "text/plain",
            "Content-Encoding": "gzip" if item.kind == "gzip" else None,
            "Vary": "Flavour" if item.varies else None,
        }, etag=None if item.lacks_etag else f'"{item.seed(version, flavour).replace(" ", "-")}"',
            ranges=not item.ignores_ranges, chunked=item.chunked)
        fault = random.choice(FAULT_DRAW) if self.is_flaky else None
        self.faults[fault] += 1
        if fault == "resets":
            return request.close(reset=True)
        if fault == "errors":
            return request.respond(random.choice([500, 502, 503]))
        if fault == "garbled heads":
            request.raw(b"HTTP/1.1 200 OK\r\nContent-Length: nonsense\r\n\r\n")
            return request.close()
        if fault == "cut bodies":
            static.cut_at = random.randint(0, len(body))
        if fault == "delays":
            time.sleep(random.choice([0.01, 0.05, 0.05, 0.2]))
        if fault == "early hints":
            request.start(103, {"Link": "</a>; rel=preload"})
        static(request)
        if fault == "hang-ups":
            request.finish()
            request.close()

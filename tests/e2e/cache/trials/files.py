"""The origin's files: who may see them, their versions, and the bytes of each in every coding."""
import base64
import functools
import gzip
import hashlib
import threading
import time
import zlib

from harness import KIB, MIB, Seeded

USERS = ("guest", "alice", "bob")
BOUNDARIES = [KIB, 64 * KIB, 128 * KIB, 256 * KIB, MIB, 2 * MIB, 4 * MIB]
LIFETIMES = ["max-age=3600", "max-age=3600", "public, max-age=3600", "max-age=1", "no-cache", None,
             "max-age=1, stale-while-revalidate=60, stale-if-error=60", "no-store",
             "max-age=3600, no-transform"]
# By audience, which is the first segment of the path: what Cache-Control may be.
AUDIENCES = {
    "public": LIFETIMES,
    "varied": LIFETIMES,
    "cookie": ["private", "private, max-age=3600", "no-store", "no-cache", "max-age=0"],
    "vary-cookie": ["max-age=3600"],
    "set-cookie": ["max-age=3600"],
    "unmarked": [None],
    "bearer": ["max-age=3600", None, "private"],
    "connection": ["private"],
}
TYPES = {"js": "text/javascript", "m3u8": "application/vnd.apple.mpegurl", "mp4": "video/mp4",
         "bin": "application/octet-stream"}
_LETTERS = bytes(ord("0") + byte % 64 for byte in range(256))
_LINE_BYTES = 1021


def _base64(data):
    return base64.b64encode(data).decode()


# Each is (whether it covers the whole representation even in a 206, its value for some bytes).
DIGESTS = {
    "Content-Digest": (False, lambda data: f"sha-256=:{_base64(hashlib.sha256(data).digest())}:"),
    "Repr-Digest": (True, lambda data: f"sha-256=:{_base64(hashlib.sha256(data).digest())}:"),
    "Digest": (True, lambda data: f"md5={_base64(hashlib.md5(data).digest())}"),
    "Content-MD5": (False, lambda data: _base64(hashlib.md5(data).digest())),
    "x-amz-checksum-sha256": (False, lambda data: _base64(hashlib.sha256(data).digest())),
    "x-amz-checksum-crc32": (False, lambda data: _base64(zlib.crc32(data).to_bytes(4, "big"))),
}


def gzip_stream(data, habit="tidy"):
    def member(data):  # Large ones are not deflated, which is quick and leaves them many chunks.
        return gzip.compress(data, 1 if len(data) < MIB else 0, mtime=0)
    if habit == "two-members":
        return member(data[:len(data) // 2]) + member(data[len(data) // 2:])
    stream = member(data)
    return {"padded": stream + bytes(7), "no-trailer": stream[:-8]}.get(habit, stream)


def zstd_frame(data):
    """A frame of raw blocks (RFC 8878), with a window of 128 KiB."""
    frame = [b"\x28\xb5\x2f\xfd\x00\x38"]
    for start in range(0, len(data) or 1, 128 * KIB):
        block = data[start:start + 128 * KIB]
        last = start + len(block) == len(data)
        frame += [(len(block) << 3 | last).to_bytes(3, "little"), block]
    return b"".join(frame)


def noise(size, seed):
    return bytes(Seeded(size, seed))


def prose(size, seed):
    """Each line is said eight times, which makes it quick to compress."""
    lines = noise(size // 8 + _LINE_BYTES, seed).translate(_LETTERS)
    return b"".join(lines[start:start + _LINE_BYTES] * 8
                    for start in range(0, len(lines), _LINE_BYTES))[:size]


def draw_size(random, large):
    if large:
        return random.choice([4 * MIB, 4 * MIB, 6 * MIB]) + random.choice([1, 123, 700 * KIB])
    return random.choice([random.choice(BOUNDARIES) + random.choice([-1, 0, 1])] * 4
                         + [random.randrange(3), random.randrange(300 * KIB)])


class Version:
    """`kept` bytes at the start are the previous version's, and with `patch` all but 16 are."""

    def __init__(self, file, size, vary, previous=None, kept=0, patch=False):
        self.file, self.size, self.vary = file, size, vary
        self.number = previous.number + 1 if previous else 0
        self.modified = int(time.time())
        self._previous, self._kept, self._patch = previous, kept, patch
        self.body = functools.cache(self._body)
        self.digest = functools.cache(
            lambda variant, coding, name: DIGESTS[name][1](self.body(variant, coding)))

    def variant(self, user, headers):
        """(the name of what this request gets, the fields that chose it)"""
        if not self.file.shared:
            return user, ["Cookie"] * (self.file.audience == "vary-cookie")
        names = self.vary[:1] if headers.get("X-Device") == "tv" else self.vary
        return "-".join(["all", *(headers.get(name, "") for name in names)]), list(names)

    def _body(self, variant, coding):
        if coding:
            plain = self.body(variant, None)
            return zstd_frame(plain) if coding == "zstd" else gzip_stream(plain, self.file.stream)
        end = min(self._kept + 16, self.size) if self._patch else self.size
        seed = f"{self.file.name}/{self.number}/{variant}"
        new = (prose if self.file.is_text else noise)(end - self._kept, seed)
        old = self._previous.body(variant, None) if self._kept or self._patch else b""
        return old[:self._kept] + new + old[end:self.size]


class File:
    """Any last segment of the path names a copy of it, so one file can be cold many times."""

    def __init__(self, random, number, audience, plan, large=False):
        self.number, self.audience, self.stream = number, audience, plan.gzip_stream
        self.name = f"/{audience}/{number}"
        self.shared = audience in ("public", "varied")
        self.cache_control = random.choice(AUDIENCES[audience][:4 if large else None])
        self.extension = random.choice(list(TYPES))
        self.is_text = self.extension in ("js", "m3u8")
        self.age = random.choice([None, None, None, 1800])
        self._stem = {"ascii": "copy", "escaped": "a%20%C3%A9", "raw-utf8": "é"}[plan.names]
        self.lock = threading.Lock()
        self.versions = [Version(self, draw_size(random, large), self._draw_vary(random))]
        self.versions[0].modified -= random.choice([0, 10 * 86400])

    def _draw_vary(self, random):
        lists = [("X-Device",), ("X-Device", "X-Region"), ("X-Region",), ()]
        return random.choice(lists) if self.audience == "varied" else ()

    def path(self, copy):
        return f"{self.name}/{self._stem}{copy}.{self.extension}"

    def change(self, random):
        """Adds a version, often one that differs from the last only a little, or only late."""
        with self.lock:
            last = self.versions[-1]
            somewhere = random.randrange(last.size + 1)
            size, kept, patch = random.choice([
                (last.size, 0, False), (draw_size(random, last.size > 4 * MIB), 0, False),
                (last.size, somewhere, False), (last.size, somewhere, True), (last.size, 0, True),
                (last.size + random.choice([1, 200 * KIB]), last.size, False),
                (somewhere, somewhere, False)])
            self.versions.append(Version(self, size, self._draw_vary(random), last, kept, patch))

    def __str__(self):
        sizes = [version.size for version in self.versions]
        return f"{self.name}, Cache-Control: {self.cache_control}, sizes {sizes}"


def draw_files(random, plan):
    private = [audience for audience in AUDIENCES if audience not in ("public", "varied")]
    audiences = ["public"] * 4 + ["varied"] + random.sample(private, 2)
    return [File(random, number, audience, plan, number < 2 or random.random() < 0.05)
            for number, audience in enumerate(audiences)]

"""The clients of a trial."""
import dataclasses
import itertools

from harness import KIB, MIB, PROTOCOLS, Client, Cut, Headers

from .files import BOUNDARIES, File
from .server import REFUSALS

CODINGS = [None, None, "identity", "gzip", "gzip", "gzip, deflate, br, zstd", "gzip;q=0, identity"]
_numbers = itertools.count(1)


@dataclasses.dataclass
class Visit:
    """One request, and what came of it. `ending` is whole, left, cut or hung."""

    file: File
    path: str
    user: str
    protocol: str
    headers: dict
    method: str = "GET"
    query: str = ""
    known: "Visit" = None  # the earlier visit whose validator this one sends
    number: int = dataclasses.field(default_factory=lambda: next(_numbers))
    status: int = None
    fields: Headers = dataclasses.field(default_factory=Headers)
    body: bytes = b""
    ending: str = None

    @property
    def trouble(self):
        """The refusal that it has asked for."""
        return int(self.headers.get("X-Trouble") or self.query.removeprefix("?trouble=") or 0)


class Visitor:
    """One user with one protocol. Each finished Visit goes to `judge`."""

    def __init__(self, random, user, judge, protocols=PROTOCOLS):
        self.random, self.user, self.judge = random, user, judge
        self.protocol = random.choice(protocols)
        self._device = {"X-Device": random.choice(["tv", "phone"]),
                        "X-Region": random.choice(["north", "south"])}
        self._known = {}

    def browse(self, address, files, copies, steps, changes):
        """Makes `steps` random visits. Some stay half read while the next is made."""
        random = self.random
        with Client(address, self.protocol, receive_buffer=128 * KIB) as client:
            paused = []
            for _ in range(steps):
                file = random.choice(files[:2] + files)
                visit = self._draw(file, random.choice(copies))
                manner = random.choice(["reads"] * 6 + ["pauses"] * 2 + ["leaves"])
                reading = self._fetch(client, visit, random.choice([0, 1000, MIB]),
                                      manner == "leaves")
                next(reading, None)
                if changes and random.random() < 0.15:
                    file.change(random)
                    self.judge.record.count("changes")
                    self.judge.record.note(file.name, f"now version {len(file.versions) - 1}")
                paused.append(reading)
                while paused and manner != "pauses":
                    next(paused.pop(), None)
            for reading in paused:
                next(reading, None)

    def download(self, address, file, copy, headers):
        visit = Visit(file, file.path(copy), self.user, self.protocol,
                      {**self._identity(file, False), **headers})
        with Client(address, self.protocol) as client:
            list(self._fetch(client, visit, 0, False))
        return visit

    def _fetch(self, client, visit, first_bytes, leaves):
        """A generator that stops once, after the first bytes of the body."""
        self.judge.record.asked(visit)
        parts, target = [], visit.path + visit.query
        if self.protocol != "h2":  # These clients write Latin-1.
            target = target.encode().decode("latin-1")
        try:
            response = client.open(target, {**visit.headers, "X-Visit": visit.number}, visit.method)
            visit.status, visit.fields = response.status, response.headers
            while response.received < first_bytes and (data := response.read_some()):
                parts.append(data)
            yield
            if leaves:
                response.close()
            else:
                for data in iter(response.read_some, b""):
                    parts.append(data)
            visit.ending = "left" if leaves else "whole"
        except Cut:
            visit.ending = "cut"
        except TimeoutError:
            visit.ending = "hung"
        visit.body = b"".join(parts)
        self.judge(visit)
        if visit.status in (200, 206) and "X-Edition" in visit.fields:
            self._known[visit.path] = dataclasses.replace(visit, body=b"", known=None)

    def _identity(self, file, needlessly):
        headers = dict(self._device) if file.audience == "varied" else {}
        if self.user == "guest" or (file.shared and not needlessly):
            return headers
        if file.audience == "connection":
            scheme = "NTLM" if self.user == "alice" else "Negotiate"
            return {"Authorization": f"{scheme} {self.user}"}
        if file.audience == "bearer" or (file.shared and self.user == "bob"):
            return {**headers, "Authorization": f"Bearer {self.user}"}
        return {**headers, "Cookie": f"login={self.user}"}

    def _draw(self, file, copy):
        """Draws as many numbers whatever has happened, so that a seed asks the same again."""
        random = self.random
        headers = {**self._identity(file, random.random() < 0.25),
                   "Accept-Encoding": random.choice(CODINGS),
                   "Cache-Control": random.choice([None] * 12 + ["no-cache", "max-age=0"]),
                   "Range": self._draw_range(file.versions[0].size)}
        visit = Visit(file, file.path(copy), self.user, self.protocol, headers)
        oddity, refusal = random.randrange(40), random.choice(REFUSALS)
        if oddity < 4:
            visit.method, headers["Range"] = "HEAD", None
        elif oddity < 6:
            headers["X-Trouble"] = str(refusal)
        elif oddity < 7:
            visit.query = f"?trouble={refusal}"
        elif oddity < 8:
            visit.path, headers["Range"] = file.name, None
        elif oddity < 20 and (known := self._known.get(visit.path)):
            etag, date = known.fields.get("ETag"), self.judge.settled_date(known)
            by_date = date and (oddity % 3 == 0 or not etag)
            if headers["Range"]:
                headers["If-Range"] = date if by_date else etag
            else:
                headers["If-Modified-Since" if by_date else "If-None-Match"] = (
                    date if by_date else etag)
            visit.known = known
        visit.headers = {name: value for name, value in headers.items() if value}
        return visit

    def _draw_range(self, size):
        random = self.random

        def offset():
            near = random.choice([0, size, *(at for at in BOUNDARIES if at <= size)])
            return random.choice([max(near + random.randint(-2, 1), 0), random.randint(0, size)])

        def span():
            first = offset()
            return f"{first}-{first + random.choice([0, 1, 99, 70_000, 3 * MIB])}"
        header = random.choice([
            None, None, None, None, "0-1", "0-", span(), span(), span(), f"{offset()}-",
            f"-{random.choice([1, 500, 3 * MIB])}", f"{span()},{span()}",
            f"0-9,{size // 2}-{size // 2 + 99},-7"])
        return header and f"bytes={header}"

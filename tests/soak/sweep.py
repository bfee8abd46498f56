"""Fails each allocation of an exchange in turn. The client gets a right answer, an error or a cut.

Whatever the failure left in the cache must then serve the next client rightly too.
"""
import gzip
import itertools
import ssl
import sys

from dials import COUNTDOWN, shared_dials
from harness import KIB, MIB, Cut, Origin, Seeded
from harness.origin import Static
from run import SoakedEdge

MARKS = {"Content-Type": "text/plain", "X-Mark": "kept"}
BINARY = {**MARKS, "Content-Type": "video/mp4"}
GZIP = {"Accept-Encoding": "gzip"}
RANGE = {"Range": "bytes=100-199"}
SMALL, LARGE = b"small " * 900, bytes(Seeded(300 * KIB))
FILES = {
    "small": Static(SMALL, BINARY),
    "large": Static(LARGE, BINARY),
    "film": Static(bytes(Seeded(MIB + 7)), BINARY),
    "chunked": Static(LARGE, BINARY, chunked=True),
    "text": Static(SMALL, MARKS),
    "coded": Static(gzip.compress(SMALL), {**MARKS, "Content-Encoding": "gzip"}, ranges=False),
    "varying": Static(SMALL, {**BINARY, "Vary": "Flavour"}),
    "validated": Static(SMALL, {**BINARY, "Cache-Control": "no-cache"}),
    "private": Static(SMALL, {**BINARY, "Cache-Control": "private"}),
    "routed": Static(SMALL, {**BINARY, "Cache-Control": "private"}),
    "moved": Static(SMALL, BINARY),
}

# (file, whether it is fetched beforehand, method, request fields, protocol)
EXCHANGES = [
    *((name, False, "GET", {}, "http1") for name in FILES),
    *((name, True, "GET", {}, "http1") for name in ("large", "coded", "varying", "validated")),
    ("large", False, "GET", {}, "h2"),
    ("text", False, "GET", GZIP, "h2"),
    ("text", True, "GET", GZIP, "http1"),
    ("film", False, "GET", RANGE, "http1"),
    ("large", True, "GET", RANGE, "h2"),
    ("large", False, "HEAD", {}, "http1"),
]


def configuration(origin, storage):
    """Only a request that took its route, and was changed as that says, finds a file."""
    origin.route("/*", lambda request: FILES["routed"](request)
                 if request.headers.get("X-Site") == "http://localhost" else request.respond(404))
    origin.route("/routed/*", lambda request: request.respond(404))
    origin.route("/moved/*", lambda request: request.respond(302, {"Location": storage.url}))
    storage.route("/", FILES["moved"])
    site = [{"variable": "scheme"}, "://", {"variable": "host"}]
    return {"zones": {"site": {"hosts": "*", "origin": origin.url, "routes": [
        {"paths": "/routed/*", "when": {"methods": "GET"}, "strip_prefix": "/routed",
         "cache": "force", "cache_key": {"headers": "X-Site"},
         "request_headers": {"set": {"X-Site": site}}},
        {"paths": "/moved/*",
         "origin": {"urls": origin.url, "balance": "hash", "follow_redirects": storage.host}}]}}}


def is_served(edge, path, method="GET", headers=None, protocol="http1"):
    """False for an error or a cut. All else must be right, the head of a cut response too."""
    name = path.split("/")[1]
    try:
        with edge.client(protocol) as client:
            response = client.start(path, headers, method)
            if response.status >= 500:
                return False
            assert response.status == (206 if headers == RANGE else 200), response
            for field in {"ETag", *FILES[name].headers} - {"Content-Encoding"}:
                assert field in response.headers, response
            body = response.read()
    except (Cut, ConnectionResetError, BrokenPipeError, ssl.SSLError):
        return False
    wanted = SMALL if name == "coded" else FILES[name].body
    if response.status == 206:
        assert response.headers["Content-Range"] == f"bytes 100-199/{len(wanted)}", response
        wanted = wanted[100:200]
    if "Content-Encoding" in response.headers:
        body = gzip.decompress(body)
    assert body == (b"" if method == "HEAD" else wanted), response
    return True


def sweep(edge, dials, number):
    """Returns how many allocations the exchange has, and how many of them it could not spare."""
    name, is_warm, *request = EXCHANGES[number]
    refusals = 0
    for chosen in itertools.count(1):
        path = f"/{name}/{number}/{chosen}"
        assert not is_warm or is_served(edge, path)
        dials[COUNTDOWN] = chosen
        try:
            refusals += not is_served(edge, path, *request)
            left, dials[COUNTDOWN] = dials[COUNTDOWN], 0
            assert is_served(edge, path), "the next client was not served"
        except AssertionError as error:
            raise AssertionError(f"allocation {chosen} of {EXCHANGES[number]}: {error}") from error
        if left:
            return chosen, refusals


def main():
    with shared_dials() as (dials, environment), Origin() as origin, Origin() as storage:
        for name, file in FILES.items():
            origin.route(f"/{name}/*", file)
        with SoakedEdge(config=configuration(origin, storage), workers=1,
                        environment=environment).start() as edge:
            numbers = [int(number) for number in sys.argv[1:]] or range(len(EXCHANGES))
            allocations, refusals = map(sum, zip(*(sweep(edge, dials, n) for n in numbers)))
    assert refusals >= len(numbers), "the failures did not reach the daemon"
    print(f"failed {allocations} allocations in turn; {refusals} cost their client its response")


if __name__ == "__main__":
    main()

"""What a large cached download and idle connections add to the daemon's own memory."""
import resource
import subprocess
import time

from harness import GIB, MIB, authority, tool, wait_until
from rig import FileOrigin, Ringside, print_table


def download(edge, path, protocol):
    """The most memory that the daemon held meanwhile."""
    peak = edge.own_memory()
    with subprocess.Popen([tool("curl"), "-fsS", "--http2" if protocol == "h2" else "--http1.1",
                           "-m", "300", "--cacert", authority().cert, "-H", "Host: localhost",
                           "-o", "/dev/null", edge.url(path, protocol)]) as curl:
        while curl.poll() is None:
            peak = max(peak, edge.own_memory())
            time.sleep(0.005)
    assert curl.returncode == 0
    return peak


def cached_downloads(settings, origin):
    size = settings.scale(2 * GIB, 32 * MIB)
    path = origin.offer(size) + "video"
    for protocol, title in ("http1", "HTTP/1.1"), ("tls", "TLS"), ("h2", "HTTP/2"):
        with Ringside(origin, store=settings.scale("4G", "256M")) as edge:
            # A disk slower than the origin misses some chunks on each pass.
            for _ in range(20):
                fetches = origin.requests()
                download(edge, path, protocol)
                if origin.requests() == fetches:
                    break
            edge.restart()  # Otherwise memory that the fill has freed would hide the growth.
            before, fetches = edge.own_memory(), origin.requests()
            added = download(edge, path, protocol) - before
            assert origin.requests() == fetches, "the download was not all from the cache"
            yield f"a cached download of {size // MIB:,} MiB, {title}", f"{added / MIB:.1f} MiB"


def idle_connections(settings, origin):
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 8 * 7 - 100  # as max_connections is
    path = origin.offer(1024) + "page"
    for protocol, title, count in ("http1", "plaintext", 50_000), ("tls", "TLS", 5_000):
        count = min(settings.scale(count, 200), most)
        config = {"client_timeouts": {"idle": "1h"}}
        with Ringside(origin, config=config) as edge:
            edge.get(path, protocol=protocol)
            wait_until(lambda: edge.get(path, protocol=protocol).hit)
            before = edge.own_memory()
            for number in range(count):
                # One source address has too few ports.
                client = edge.client(protocol, source=f"127.0.1.{number % 50 + 1}")
                assert client.get(path).hit
            each = (edge.own_memory() - before) / count
            yield f"each of {count:,} idle connections, {title}", f"{each:,.0f} bytes"


def run(settings):
    cases = settings.select({"download": cached_downloads, "idle": idle_connections})
    with FileOrigin() as origin:
        rows = [row for case in cases for row in case(settings, origin)]
    print_table("Memory", ["load", "adds to the daemon's own memory"], rows)

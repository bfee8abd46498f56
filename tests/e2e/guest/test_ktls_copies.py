"""What a hit copies, with kTLS and without. `make bench ARGS=ktls` tabulates the printed counts."""
import contextlib
import json
import subprocess
from pathlib import Path

import pytest
from call_trace import call_trace
from test_ktls import kernel_sessions

from harness import KIB, MIB, Seeded, wait_until
from harness.file_frames import FILM, Viewer, edge_with_film

pytestmark = pytest.mark.time_limit(300)

SIZES = [KIB, MIB]
REQUESTS = 11


@contextlib.contextmanager
def without_ktls():
    loader = Path("/proc/sys/kernel/modprobe")
    program = loader.read_text()
    wait_until(lambda: subprocess.run(["rmmod", "tls"]).returncode == 0, "kTLS sockets to close")
    loader.write_text("\n")
    try:
        yield
    finally:
        loader.write_text(program)
        subprocess.run(["modprobe", "tls"], check=True)


def median_hit(client, target, trace):
    """Timers add calls to some hits, since the guest is so slow."""
    counts = []
    for _ in range(REQUESTS):
        assert client.get(target).hit
        counts.append(trace.take())
    return sorted(counts, key=lambda count: count[0].total())[REQUESTS // 2]


def count_hits(make_edge, origin, scratch, encryption, protocol="tls"):
    """For each size, the bytes of one hit by route."""
    edge = make_edge(origin, store="2G", workers=1)
    for size in SIZES:
        origin.serve(f"/{size}", Seeded(size))
        edge.get(f"/{size}", protocol="tls").check(Seeded(size))
    edge.restart()  # Chunks that are still on their way to the disk go out from memory.
    results = {}
    with call_trace(edge.pid, scratch) as trace:
        client = edge.client(protocol, tls_version="1.3")
        for size in SIZES:
            client.get(f"/{size}").check(Seeded(size))  # This one reads and verifies the disk.
            trace.take()
            calls, moved = median_hit(client, f"/{size}", trace)
            print("\ncounted", json.dumps([protocol, encryption, size, calls, moved]))
            results[size] = moved
    edge.stop()
    return results


def test_with_ktls_a_large_body_never_enters_user_space(make_edge, origin, scratch):
    sessions = kernel_sessions()

    moved = count_hits(make_edge, origin, scratch, "kTLS")

    assert kernel_sessions() == sessions + len(SIZES) + 1  # the misses, and the hits
    assert moved[MIB]["sendfile"] == MIB
    assert moved[MIB]["in"] + moved[MIB]["out"] < 4 * KIB
    assert KIB < moved[KIB]["out"] < 2 * KIB


def test_with_ktls_a_large_body_never_enters_user_space_over_http2(make_edge, origin, scratch):
    moved = count_hits(make_edge, origin, scratch, "kTLS", "h2")

    assert moved[MIB]["sendfile"] == MIB
    assert moved[MIB]["in"] + moved[MIB]["out"] < 4 * KIB


@pytest.mark.parametrize("window", [5000, 65535, 16 * MIB])
def test_small_windows_and_a_full_socket_make_no_copy(make_edge, origin, scratch, window):
    edge = edge_with_film(make_edge, origin, "h2")
    with call_trace(edge.pid, scratch) as trace:
        viewer = Viewer(edge, "h2", window, receive_buffer=8 * KIB)
        trace.take()
        viewer.request(1, "/film", [("range", f"bytes=0-{50 * window - 1}")])
        assert viewer.status(1) == 206
        trace.wait_until_asleep()  # on the window, or on a full socket
        body = viewer.read_bodies(1)[1]
        calls, moved = trace.take()

    assert body == FILM[:50 * window] and moved["sendfile"] == len(body)
    assert not any(name.startswith("pread") for name in calls)
    assert moved["in"] + moved["out"] < len(body) / 20


def test_without_ktls_a_large_body_crosses_user_space_only_once(make_edge, origin, scratch):
    with without_ktls():
        moved = count_hits(make_edge, origin, scratch, "user space")
        assert not Path("/proc/net/tls_stat").exists()

    assert moved[MIB]["sendfile"] == 0
    assert moved[MIB]["in"] < 1.01 * MIB
    assert MIB < moved[MIB]["out"] < 1.01 * MIB

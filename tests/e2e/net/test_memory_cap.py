"""In a real memory cgroup, a daemon with default settings outlives crowds and serves others."""
import contextlib
import gzip
import itertools
import resource
import select

import pytest

from harness import KIB, MIB, PATIENCE_S, PROTOCOLS, Cut, Edge, Seeded
from harness.cgroup import MemoryCgroup
from http2_bytes import http2_requests

pytestmark = [pytest.mark.needs_root, pytest.mark.release_only, pytest.mark.time_limit(300)]

CAP = 192 * MIB
PAGE, CLIP, FILM = Seeded(60 * KIB), Seeded(MIB), Seeded(8 * MIB)


def shed(edge):
    edge.wait_for_metric("ringside_connections_closed_total", {"reason": "memory"})


def shed_while_closing(edge):
    edge.wait_for_log("sockets hold more than their share")


def calmed(edge):
    edge.wait_for_metric("ringside_http2_floods_total", at_least=40)


def get(target, fields=""):
    return lambda n: f"GET {target.format(n)} HTTP/1.1\r\nHost: localhost\r\n{fields}\r\n"


def same(data):
    return lambda _: data


# (protocol, connections, what the nth sends, whether an answer comes, what becomes of them)
CROWDS = {
    "slow heads": ("http1", 3000, same("GET / HTTP/1.1\r\nA: " + "a" * 60 * KIB), False, shed),
    "unread hits": ("http1", 600, get("/film"), True, shed),
    "unread hits over TLS": ("tls", 200, get("/film"), True, shed),
    "unread last responses": (
        "http1", 1200, get("/clip", "Range: bytes=0-199999\r\nConnection: close\r\n"), True,
        shed_while_closing),
    "unread misses": ("http1", 100, get("/film?{}"), True, shed),
    "unread passes": ("http1", 100, get("/private"), True, shed),
    "unread streams": ("http1", 40, same(http2_requests("/text", 128)), True, shed),
    "reset floods": ("http1", 40, same(http2_requests("/page?{}", 1500, reset=True)), True, calmed),
}


@pytest.fixture
def cgroup():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (limits[1], limits[1]))
    with MemoryCgroup(CAP) as cgroup:
        yield cgroup
    resource.setrlimit(resource.RLIMIT_NOFILE, limits)


@pytest.fixture
def edge(request, cgroup, origin):
    """It has seen more than the cap go by, so its store and hot table are full."""
    for target, body in ("/page", PAGE), ("/clip", CLIP), ("/film", FILM):
        origin.serve(target, bytes(body))
    origin.serve("/private", bytes(FILM), {"Cache-Control": "no-store"})
    origin.serve("/text", gzip.compress(bytes(MIB)), {"Content-Encoding": "gzip"})
    with Edge(origin, store=request.param, workers=None, prefix=cgroup.prefix).start() as edge:
        client = edge.client()
        for number in range(CAP // len(FILM) + 1):
            client.get(f"/film?warm{number}")
        for number in range(CAP // 8 // len(PAGE)):
            client.get(f"/page?warm{number}")
        for target in "/page", "/clip", "/film", "/text":
            client.get(target)
        yield edge


def join(edge, name, number):
    protocol, _, data, is_answered, _ = CROWDS[name]
    with contextlib.suppress(Cut, ConnectionError):
        member = edge.raw(protocol, receive_buffer=4 * KIB)
        member.send(data(number))
        if is_answered:
            poll = select.poll()
            poll.register(member.socket, select.POLLIN)
            assert poll.poll(PATIENCE_S * 1000)


@pytest.mark.parametrize("edge, names", [
    *(pytest.param(None, [name], id=name) for name in CROWDS),
    pytest.param(None, CROWDS, id="all at once"),
    pytest.param("1G", CROWDS, id="all at once, with a disk")], indirect=["edge"])
def test_crowds_are_shed_within_the_cap_while_others_are_served(cgroup, edge, names):
    steps, protocols = 10, itertools.cycle(PROTOCOLS)

    for step in range(steps):
        for name in names:
            for number in range(step, CROWDS[name][1], steps):
                join(edge, name, number)
        with edge.client(next(protocols)) as visitor:
            visitor.get("/page").check(PAGE)
            visitor.open("/clip").check(CLIP)
            visitor.open(f"/clip?new{step}").check(CLIP)

    print(f"peak: {cgroup.peak_bytes() / MIB:.0f} MiB")
    if not edge.store:  # else the page cache takes whatever is free
        assert cgroup.peak_bytes() < CAP
    for name in names:
        CROWDS[name][4](edge)

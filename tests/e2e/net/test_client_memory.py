"""Clients that take memory and make no progress are shed, while ordinary clients are served."""
import contextlib
import gzip
import re
import socket
from pathlib import Path

import pytest

from harness import BINARY, KIB, MIB, PATIENCE_S, PROTOCOLS, Cut, Gate, Seeded, wait_until
from harness.client import tls_context
from harness.fronting import fronting
from harness.wire import Wire
from http2_bytes import http2_requests

BUDGET = 16 * MIB
CLOSED = "ringside_connections_closed_total"
PATIENT = {"head": "10m", "send": "10m", "idle": "10m"}
PAGE, FILM = Seeded(100 * KIB), Seeded(2 * MIB)


def peak_memory(edge):
    status = Path(f"/proc/{edge.pid}/status").read_text()
    return KIB * int(re.search(r"VmHWM:\s*(\d+)", status)[1])


@pytest.fixture
def edge(make_edge, origin):
    origin.serve("/page", PAGE)
    origin.serve("/text", gzip.compress(bytes(MIB)), {"Content-Encoding": "gzip"})
    origin.serve("/film", FILM)
    edge = make_edge(origin, {"client_memory": BUDGET, "client_timeouts": PATIENT})
    for target in ("/page", "/text", "/film"):
        edge.get(target)
    return edge


# Each would take several times the budget: (protocol, connections, what each sends)
CROWDS = {
    "slow heads": ("http1", 900, b"GET / HTTP/1.1\r\nHost: localhost\r\nA: " + b"a" * 60 * KIB),
    "slow hellos": ("hello", 600, b"\x16\x03\x01\x00\x05\x01\x01\xff\xff\x03"),
    "unread responses": ("tls", 250, b"GET /film HTTP/1.1\r\nHost: localhost\r\n\r\n"),
    "unread streams": ("http1", 40, http2_requests("/text", 128)),
    "reset floods": ("http1", 40, http2_requests("/page", 1500, reset=True)),
}


@pytest.mark.parametrize("crowd", CROWDS)
def test_a_crowd_is_shed_under_a_ceiling_while_others_are_served(edge, crowd):
    protocol, count, data = CROWDS[crowd]
    visitors = [edge.client(protocol) for protocol in PROTOCOLS]
    before = peak_memory(edge)

    with contextlib.ExitStack() as members:
        for number in range(count):
            member = members.enter_context(contextlib.closing(join(edge, protocol)))
            with contextlib.suppress(Cut):
                member.send(data)
            if number % (count // 10) == 0:
                for visitor in visitors:
                    with visitor:
                        visitor.get("/page").check(PAGE)
        if crowd == "reset floods":
            edge.wait_for_metric("ringside_http2_floods_total", at_least=count)
        else:
            edge.wait_for_metric(CLOSED, {"reason": "memory"}, at_least=count // 10)
        assert edge.metric("ringside_client_memory_bytes") <= BUDGET
        if not {"asan", "tsan"} & set(BINARY.parts):
            assert peak_memory(edge) - before < 2 * BUDGET

    edge.wait_for_metric("ringside_client_memory_bytes", equals=0)


def join(edge, protocol):
    """Small segments keep the kernel from taking megabytes off the edge's hands."""
    peer = socket.socket()
    peer.settimeout(PATIENCE_S)
    peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1000)
    peer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * KIB)
    peer.connect(edge.address(protocol))
    if protocol == "tls":
        peer = tls_context(protocol).wrap_socket(peer, server_hostname="localhost")
    return Wire(peer)


def test_a_download_that_keeps_up_outlasts_the_crowd(edge, origin):
    protocol, count, data = CROWDS["unread streams"]
    body = Seeded(24 * MIB)
    origin.serve("/private", body, {"Cache-Control": "no-store"})
    download = edge.client("tls").open("/private")

    for number in range(count):
        with contextlib.suppress(Cut):
            edge.raw(protocol).send(data)
        assert download.read(100 * KIB) == body[number * 100 * KIB:(number + 1) * 100 * KIB]

    edge.wait_for_metric(CLOSED, {"reason": "memory"})
    download.check(body)


def test_clients_that_share_a_chunk_are_not_each_charged_for_it(edge, origin):
    body, gate = Seeded(2 * MIB), Gate(at=1000)
    origin.serve("/live", body, gate=gate)
    client = edge.client()

    crowd = [client.open("/live") for _ in range(60)]
    for response in crowd:
        response.read(1000)
    gate.open()

    for response in crowd:
        response.check(body)


@pytest.mark.parametrize("protocol, data", [
    ("http1", b""), ("http1", b"GET / HT"), ("h2", http2_requests("/", 0))],
    ids=["silent", "half a head", "http2"])
def test_at_max_connections_a_client_stuck_in_its_head_gives_way(make_edge, origin, protocol, data):
    origin.serve("/a")
    edge = make_edge(origin, {"max_connections": 1}, workers=1)
    stuck = edge.raw(protocol)
    stuck.send(data)

    def is_served():
        with contextlib.suppress(Cut, ConnectionError):
            return edge.get("/a").status == 200
    wait_until(is_served)

    stuck.read_to_end()
    assert edge.metric(CLOSED, {"reason": "request_timeout"}) == 0
    assert edge.metric(CLOSED, {"reason": "idle_timeout"}) == 0


def test_a_queued_miss_is_dropped_with_its_only_client(make_edge, origin):
    gate = Gate()
    origin.serve("/*", gate=gate)
    edge = make_edge(**fronting(origin, max_connections=1))
    first = edge.client().start("/first")
    gate.wait_reached()
    leaver = edge.client("h2").start("/left")
    edge.wait_for_metric("ringside_fills", equals=2)

    leaver.close()

    edge.wait_for_metric("ringside_fills", equals=1)
    gate.open()
    assert first.status == edge.get("/next").status == 200
    assert origin.count("/left") == 0

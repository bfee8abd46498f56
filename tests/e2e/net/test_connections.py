"""Listeners, timeouts, limits on connections, and the paths that bytes take."""
import contextlib
import resource
import socket

import pytest

from harness import KIB, MIB, Cut, Seeded, wait_until

CLOSED = "ringside_connections_closed_total"
SENT = "ringside_sent_bytes_total"
GET = b"GET /a HTTP/1.1\r\nHost: localhost\r\n\r\n"


def test_ipv6_is_served(make_edge, origin, protocol):
    origin.serve("/a")
    edge = make_edge(origin, listen="[::1]:0", listen_tls="[::1]:0")

    assert edge.get("/a", protocol=protocol).body == b"hello"
    assert origin.seen()[0].headers["X-Forwarded-For"] == "::1"


def test_a_silent_client_is_closed_even_before_its_handshake(make_edge, origin):
    edge = make_edge(origin, {"client_timeouts": {"head": "200ms"}})

    with edge.raw() as plain, socket.create_connection(edge.address("tls"), 30) as secure:
        assert plain.receive() == b""
        assert secure.recv(1) == b""


def test_a_dripping_head_gets_408(make_edge, origin):
    edge = make_edge(origin, {"client_timeouts": {"head": "1s"}})
    raw = edge.raw()
    raw.send(b"GET / HTTP/1.1\r\nA: ")

    def drip():
        with contextlib.suppress(Cut):
            raw.send(b"a")
        return edge.metric(CLOSED, {"reason": "request_timeout"})
    wait_until(drip)

    assert raw.response().status == 408


def test_an_idle_connection_is_closed(make_edge, origin):
    origin.serve("/a")
    edge = make_edge(origin, {"client_timeouts": {"idle": "200ms"}})
    raw = edge.raw("tls")

    raw.send(GET)

    assert raw.response().status == 200
    assert raw.receive() == b""
    assert edge.metric(CLOSED, {"reason": "idle_timeout"}) == 1


def test_a_stalled_upload_gets_408(make_edge, origin):
    raw = make_edge(origin, {"client_timeouts": {"send": "200ms"}}).raw()

    raw.send(b"PUT /a HTTP/1.1\r\nHost: localhost\r\nContent-Length: 10\r\n\r\nhalf")

    assert raw.response().status == 408


@pytest.mark.parametrize("protocol", ["http1", "tls"])
def test_a_client_that_stops_reading_is_cut(make_edge, origin, protocol):
    body = Seeded(32 * MIB)
    origin.serve("/a", body)
    edge = make_edge(origin, {"client_timeouts": {"send": "200ms"}})
    response = edge.client(protocol, receive_buffer=16 * KIB).start("/a")

    edge.wait_for_metric(CLOSED, {"reason": "send_timeout"})

    assert not response.check(body, may_be_cut=True)


def is_served(raw):
    with contextlib.suppress(Cut):
        raw.send(GET)
        return raw.response().status == 200
    return False


def test_clients_leave_descriptors_for_origins(make_edge, origin):
    origin.serve("/a")
    edge = make_edge(origin, workers=1, prefix=["prlimit", "--nofile=400"])
    assert not any("descriptors" in line for line in edge.log)
    crowd = [edge.raw() for _ in range(400)]
    assert not is_served(crowd[-1]) and is_served(crowd[0])
    assert edge.metric("ringside_connections_shed_total") == 0


def test_without_descriptors_new_connections_are_shed_until_some_are_free(make_edge, origin):
    origin.serve("/a")
    edge = make_edge(origin, workers=1)
    resource.prlimit(edge.pid, resource.RLIMIT_NOFILE, (64, 64))
    old = edge.raw()
    assert is_served(old)

    crowd = [edge.raw() for _ in range(64)]

    assert not is_served(crowd[-1])
    assert is_served(old)
    for raw in crowd:
        raw.close()
    wait_until(lambda: is_served(edge.raw()))
    assert edge.metric("ringside_connections_shed_total") > 0


def test_beyond_max_connections_new_ones_are_closed(make_edge, origin):
    origin.serve("/a")
    edge = make_edge(origin, {"max_connections": 3, "client_timeouts": {"head": "10m"}}, workers=1)

    *admitted, refused = [edge.raw() for _ in range(4)]

    assert refused.receive() == b""
    assert edge.metric("ringside_connections") == 3
    assert all(map(is_served, admitted))


@pytest.mark.parametrize("protocol", ["http1", "tls"])
def test_counters_tell_which_path_each_byte_took(edge, origin, protocol):
    large = Seeded(4 * MIB)
    origin.serve("/large", large)
    origin.serve("/small", Seeded(KIB))
    raw = edge.raw(protocol)

    def paths_of(target):
        """The bytes that one response added to each counter, which must be all of it."""
        def read():
            return {path: edge.metric(SENT, {"path": path}) for path in
                    ("memory", "sendfile", "ktls_memory", "ktls_sendfile", "user_tls")}
        before = read()
        raw.send(f"GET {target} HTTP/1.1\r\nHost: localhost\r\n\r\n")
        head = raw.read_until(b"\r\n\r\n") + b"\r\n\r\n"
        body = b"".join(raw.read_exactly(len(large) if target == "/large" else KIB))
        edge.wait_for_metric(SENT, equals=sum(before.values()) + len(head) + len(body))
        return {path: now - before[path] for path, now in read().items() if now > before[path]}

    small = paths_of("/small")
    memory, file = (("memory", "sendfile") if protocol == "http1" else
                    ("ktls_memory", "ktls_sendfile") if "ktls_memory" in small else
                    ("user_tls", "user_tls"))

    assert set(small) == {memory}
    wait_until(lambda: paths_of("/large").get(file, 0) >= len(large), "the object to be on disk")

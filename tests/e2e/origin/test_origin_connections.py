"""Connections to origins: keeping them, the limit on them, TLS and names."""
import contextlib
import shutil
import socket
import ssl

import pytest

from harness import MIB, Cut, Gate, Seeded, authority, certificate, concurrently, wait_until
from harness.fronting import NO_STORE, failure, fronting

EMPTY_HEAD = b"HTTP/1.1 200 OK\r\nCache-Control: no-store\r\n"


def connections_of(origin):
    return [request.connection for request in origin.seen()]


# ---- Keeping connections ----

def test_one_connection_carries_every_kind_of_message(origin, edge):
    origin.serve("/sized", Seeded(MIB))
    origin.serve("/chunked", Seeded(100_000), NO_STORE, chunked=True)
    origin.serve("/empty", b"", NO_STORE, status=204)
    client = edge.client()
    client.get("/chunked").check(Seeded(100_000))
    assert client.head("/chunked").status == 200
    assert client.request("POST", "/empty", body=b"data").status == 204
    assert client.get("/missing").status == 404
    client.get("/sized").check(Seeded(MIB))
    assert origin.connections == 1


def test_an_idle_connection_that_the_origin_closes_is_dropped(origin, edge):
    origin.serve("/a", headers=NO_STORE)
    client = edge.client()
    client.get("/a")
    origin.close_connections()
    edge.wait_for_metric("ringside_origin_connections", equals=0)
    assert client.request("POST", "/a", body=b"once").status == 200


@pytest.mark.parametrize("farewell", [
    lambda request: request.close(),
    lambda request: request.close(reset=True),
    lambda request: request.respond(408, {"Connection": "close"}),
    lambda request: (request.raw(b"\r\n"), request.close()),
], ids=["close", "reset", "408", "late-line-end"])
def test_a_connection_closed_just_as_it_is_reused_costs_one_retry(origin, client, farewell):
    origin.serve("/first", headers=NO_STORE)
    origin.route("/second", lambda request: farewell(request) if request.connection == 1
                 else request.respond(body=b"again"))
    client.get("/first")
    assert client.get("/second").body == b"again"
    assert connections_of(origin) == [1, 1, 2]


@pytest.mark.parametrize("answer", [
    EMPTY_HEAD + b"Content-Length: 2\r\n\r\nok" + EMPTY_HEAD + b"Content-Length: 4\r\n\r\nevil",
    EMPTY_HEAD + b"Content-Length: 2\r\nConnection: close\r\n\r\nok",
    EMPTY_HEAD + b"Content-Length: 3\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n",
    b"HTTP/1.0 200 OK\r\nContent-Length: 2\r\n\r\nok",
    b"HTTP/1.1 204 No Content\r\n\r\nbody",
], ids=["stray-response", "close", "two-framings", "http-1.0", "body-after-204"])
def test_a_doubtful_connection_is_not_reused(origin, edge, answer):
    origin.route("/odd", lambda request: request.raw(answer))
    origin.serve("/next", b"right")
    client = edge.client()
    client.get("/odd")
    assert client.get("/next").body == b"right"
    assert connections_of(origin) == [1, 2]


# ---- The limit ----

@pytest.mark.tsan
def test_requests_beyond_the_limit_wait_their_turn(origin, make_edge):
    edge, gate = make_edge(**fronting(origin, max_connections=3), workers=4), Gate()
    origin.serve("/*", b"done", NO_STORE, gate=gate)
    responses = [edge.client().start(f"/{number}") for number in range(20)]
    edge.wait_for_metric("ringside_origin_queued_fetches", equals=17)
    gate.wait_reached(3)
    assert origin.connections == 3
    gate.open()
    assert [response.body for response in responses] == [b"done"] * 20


@pytest.mark.tsan
def test_workers_share_a_single_connection_without_starving(origin, make_edge):
    edge = make_edge(**fronting(origin, max_connections=1), workers=4)
    origin.serve("/*", b"done", NO_STORE)
    bodies = concurrently(lambda n: [edge.get(f"/{n}/{i}").body for i in range(10)], 4)
    assert bodies == [[b"done"] * 10] * 4


def test_the_wait_for_a_connection_is_limited(origin, make_edge):
    edge = make_edge(**fronting(origin, max_connections=1, progress_timeout="500ms"))
    origin.route("/upload", lambda request: None)
    uploader = edge.raw()
    uploader.send("POST /upload HTTP/1.1\r\nHost: a\r\nContent-Length: 10\r\n\r\nhalf")
    origin.wait_for_requests()
    assert failure(edge.get("/other")) == (503, "connection_limit_reached")


# ---- What the origin is asked ----

@pytest.mark.parametrize("name, setting, expected", [
    ("127.0.0.1", None, "shop.test"),
    ("localhost", None, "shop.test"),
    ("origin.test", None, "origin.test:{port}"),
    ("origin.test", "client", "shop.test"),
    ("127.0.0.1", "origin", "127.0.0.1:{port}"),
    ("127.0.0.1", "Fixed.test", "fixed.test"),
])
def test_the_host_and_the_path_prefix(origin, dns, make_edge, name, setting, expected):
    dns.records["origin.test"] = ["127.0.0.1"]
    settings = {"host": setting} if setting else {}
    edge = make_edge(**fronting(f"http://{name}:{origin.port}/base/", name_server=dns, **settings))
    edge.get("/a?b", host="shop.test")
    [request] = origin.seen()
    assert request.target == "/base/a?b"
    assert request.headers["Host"] == expected.format(port=origin.port)
    assert bool(dns.asked) == (name == "origin.test")


# ---- HTTPS ----

def test_https_is_verified_by_name_and_kept_alive(make_origin, dns, make_edge):
    origin = make_origin(tls=certificate("origin.test"))
    dns.records["origin.test"] = ["127.0.0.1"]
    origin.serve("/*", Seeded(MIB), NO_STORE)
    client = make_edge(**fronting(f"https://origin.test:{origin.port}", name_server=dns,
                                  ca_file=authority().cert)).client()
    client.get("/a").check(Seeded(MIB))
    client.get("/b").check(Seeded(MIB))
    assert [(r.server_name, r.connection) for r in origin.seen()] == [("origin.test", 1)] * 2


@pytest.mark.parametrize("names, signed, trusts_authority", [
    ((), False, True), (("other.test",), True, True), ((), True, False),
], ids=["self-signed", "wrong-name", "unknown-authority"])
def test_an_unproven_origin_is_sent_nothing(make_origin, make_edge, names, signed,
                                            trusts_authority):
    origin = make_origin(tls=certificate(*names, trusted=signed))
    settings = {"ca_file": authority().cert} if trusts_authority else {}
    edge = make_edge(**fronting(origin, **settings))
    assert failure(edge.get("/")) == (502, "tls_certificate_error")
    assert origin.count() == 0


def test_a_reload_reads_a_changed_ca_file(make_origin, make_edge, scratch):
    identity = certificate(trusted=False)
    ca_file = shutil.copyfile(authority().cert, scratch / "ca.pem")
    edge = make_edge(**fronting(make_origin(tls=identity), ca_file=ca_file))
    assert edge.get("/").status == 502
    shutil.copyfile(identity.cert, ca_file)
    assert edge.cli("reload").returncode == 0
    assert edge.get("/").status == 404


def test_a_reload_reads_changed_system_roots(make_origin, make_edge, scratch):
    identity = certificate(trusted=False)
    roots = shutil.copyfile(authority().cert, scratch / "roots.pem")
    edge = make_edge(**fronting(make_origin(tls=identity)),
                     environment={"SSL_CERT_FILE": str(roots)})
    assert failure(edge.get("/a")) == (502, "tls_certificate_error")
    shutil.copyfile(identity.cert, roots)
    assert edge.cli("reload").returncode == 0
    assert edge.get("/b").status == 404
    shutil.copyfile(authority().cert, roots)
    assert edge.cli("reload").returncode == 0
    assert failure(edge.get("/c")) == (502, "tls_certificate_error")


def test_missing_system_roots_are_logged_and_trust_nobody(make_origin, make_edge, scratch):
    edge = make_edge(**fronting(make_origin(tls=True)),
                     environment={"SSL_CERT_FILE": str(scratch / "absent.pem")})
    edge.wait_for_log("cannot load the system's roots from .*absent.pem")
    assert failure(edge.get("/")) == (502, "tls_certificate_error")


def test_a_handshake_that_never_ends_times_out(make_edge):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        edge = make_edge(**fronting(f"https://127.0.0.1:{mute.getsockname()[1]}",
                                    ca_file=authority().cert, connect_timeout="200ms"))
        assert failure(edge.get("/")) == (504, "connection_timeout")


def test_a_body_ended_by_closing_needs_close_notify(make_origin, make_edge):
    origin, gate = make_origin(tls=True), Gate()

    @origin.route("/*")
    def _(request):
        request.raw(b"HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\n\r\nall of it?")
        if request.path == "/whole":
            with contextlib.suppress(ssl.SSLError, OSError):
                request.wire.socket.unwrap()
        else:
            gate.hold()
        request.close()

    edge = make_edge(**fronting(origin, ca_file=authority().cert))
    assert edge.get("/whole").body == b"all of it?"
    response = edge.client().open("/cut")
    gate.open()
    with pytest.raises(Cut):
        response.read()


# ---- Names ----

@pytest.fixture
def named_edge(origin, dns, make_edge):
    """In front of origin.test. Every request takes a new connection."""
    dns.records["origin.test"] = ["127.0.0.1"]
    origin.serve("/*", b"first", {"Connection": "close", **NO_STORE})
    return make_edge(**fronting(f"http://origin.test:{origin.port}", name_server=dns))


@pytest.mark.tsan
def test_one_answer_serves_all_workers_for_its_ttl(dns, named_edge):
    assert [named_edge.get(f"/{number}").body for number in range(10)] == [b"first"] * 10
    assert dns.asked.count("origin.test") == 1


def test_a_new_address_is_followed_after_the_ttl(origin, make_origin, dns, named_edge):
    make_origin(host="127.0.0.2", port=origin.port).serve("/*", b"second", NO_STORE)
    dns.ttl_s = 1
    assert named_edge.get("/").body == b"first"
    dns.records["origin.test"] = ["127.0.0.2"]
    wait_until(lambda: named_edge.get("/").body == b"second", "the new address")


def test_all_addresses_are_tried_and_the_dead_ones_remembered(dns, named_edge):
    dns.records["origin.test"] = ["127.0.0.3", "127.0.0.4", "127.0.0.1"]
    assert [named_edge.get(f"/{number}").body for number in range(8)] == [b"first"] * 8
    assert named_edge.metric("ringside_origin_connections_failed_total") == 2


def test_connections_take_turns_over_the_live_addresses(origin, make_origin, dns, named_edge):
    second = make_origin(host="127.0.0.2", port=origin.port)
    second.serve("/*", b"second", {"Connection": "close", **NO_STORE})
    dns.records["origin.test"] = ["127.0.0.1", "127.0.0.3", "127.0.0.2"]
    for number in range(3):
        named_edge.get(f"/{number}")
    bodies = [named_edge.get(f"/{number}").body for number in range(10)]
    assert bodies.count(b"first") == bodies.count(b"second") == 5
    assert named_edge.metric("ringside_origin_connections_failed_total") == 1


def test_a_name_with_only_an_ipv6_address(make_origin, dns, make_edge):
    origin = make_origin(host="::1")
    origin.serve("/a", b"six")
    dns.records["origin.test"] = ["::1"]
    edge = make_edge(**fronting(f"http://origin.test:{origin.port}", name_server=dns))
    assert edge.get("/a").body == b"six"


def test_a_name_server_that_never_answers_for_ipv6_is_enough(dns, named_edge):
    dns.behaviour = "ignore-ipv6"
    assert named_edge.get("/").body == b"first"


def test_an_unknown_name_is_a_502(dns, named_edge):
    dns.records.clear()
    assert failure(named_edge.get("/")) == (502, "dns_error")


def test_a_silent_name_server_is_a_504_and_stalls_no_worker(origin, dns, make_edge):
    dns.behaviour = "ignore"
    origin.serve("/a", b"meanwhile")
    arguments = fronting(f"http://origin.test:{origin.port}", name_server=dns)
    arguments["config"]["zones"]["other"] = {"hosts": "other.test", "origin": origin.url}
    edge = make_edge(**arguments, workers=1)
    waiting = edge.client().start("/")
    wait_until(lambda: dns.asked, "the lookup")
    assert edge.get("/a", host="other.test").body == b"meanwhile"
    assert failure(waiting) == (504, "dns_timeout")


def test_known_addresses_outlast_a_failing_name_server(dns, named_edge):
    dns.ttl_s = 1
    named_edge.get("/")
    dns.behaviour = "fail"
    lookups = len(dns.asked)

    def has_asked_again():
        assert named_edge.get("/").body == b"first"
        return len(dns.asked) > lookups
    wait_until(has_asked_again, "another lookup")

"""TLS toward clients: versions, certificates, resumption, records and KeyUpdate."""
import os
import re
import socket
import ssl
import subprocess

import pytest

from harness import MIB, PATIENCE_S, Gate, RawClient, Seeded, authority, certificate
from harness.client import tls_context
from harness.rekeying import RekeyingClient
from harness.wire import Wire

GET = b"GET /a HTTP/1.1\r\nHost: localhost\r\n\r\n"
HANDSHAKES = "ringside_tls_handshakes_total"
TYPE_AND_TAG_BYTES = 17


def s_client(edge, *options, commands=""):
    host, port = edge.address("tls")
    result = subprocess.run(["openssl", "s_client", "-connect", f"{host}:{port}", *options],
                            input=commands, text=True, errors="replace", timeout=PATIENCE_S,
                            stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    return result.stdout


def download(edge, origin, *options):
    """Checks a miss and a hit of a large body, and returns s_client's trace of the messages."""
    body, trace = Seeded(MIB + 1), edge.folder / "trace"
    origin.serve("/a", body)
    host, port = edge.address("tls")
    result = subprocess.run(
        ["openssl", "s_client", "-connect", f"{host}:{port}", "-tls1_3", "-quiet", "-msg",
         "-msgfile", trace, *options], timeout=PATIENCE_S, capture_output=True,
        input=GET + GET.replace(b"\r\n\r\n", b"\r\nConnection: close\r\n\r\n"))
    assert result.returncode == 0, result.stderr
    rest = result.stdout
    for _ in range(2):
        rest = rest.partition(b"\r\n\r\n")[2]
        assert rest.startswith(body[:])
        rest = rest[len(body):]
    assert not rest
    text = trace.read_text()
    assert re.search(r"^<<< .*close_notify", text, re.MULTILINE)
    return text


def record_sizes(trace):
    """Of the encrypted records that the server sent."""
    headers = re.findall(r"^<<< .*RecordHeader.*\n +17 03 03 (..) (..)", trace, re.MULTILINE)
    return [int(high + low, 16) for high, low in headers]


@pytest.mark.parametrize("version", ["1.2", "1.3"])
@pytest.mark.parametrize("rsa", [False, True], ids=["ecdsa", "rsa"])
def test_downloads_and_uploads_are_exact(make_edge, origin, version, rsa):
    body = Seeded(2 * MIB + 1)
    origin.serve("/a", body)
    origin.route("/up", lambda request: request.respond(body=request.body))
    client = make_edge(origin, identity=certificate(rsa=rsa)).client("tls", tls_version=version)

    client.open("/a").check(body)
    client.open("/a").check(body)
    client.open("/up", method="POST", body=body).check(body)

    assert len(client.connections) == 1


@pytest.mark.parametrize("suite", ["TLS_AES_128_GCM_SHA256", "TLS_AES_256_GCM_SHA384",
                                   "TLS_CHACHA20_POLY1305_SHA256"])
def test_each_suite_carries_a_large_body_in_full_records(edge, origin, suite):
    trace = download(edge, origin, "-ciphersuites", suite)
    assert max(record_sizes(trace)) == 16384 + TYPE_AND_TAG_BYTES


def test_a_body_follows_a_hello_retry_request(make_edge, origin, scratch):
    (scratch / "openssl.cnf").write_text(
        "openssl_conf = top\n[top]\nssl_conf = ssl\n[ssl]\nsystem_default = default\n"
        "[default]\nGroups = P-256\n")
    edge = make_edge(origin, environment={"OPENSSL_CONF": str(scratch / "openssl.cnf")})
    assert download(edge, origin, "-groups", "X25519:P-256").count("ClientHello") == 2


@pytest.mark.parametrize("limit", [512, 4096])
def test_a_client_that_asks_for_short_records_gets_them(edge, origin, limit):
    trace = download(edge, origin, "-maxfraglen", str(limit))
    assert max(record_sizes(trace)) == limit + TYPE_AND_TAG_BYTES


@pytest.mark.parametrize("responses", [0, 2, 8])
def test_a_damaged_record_gets_an_alert_that_the_client_can_read(edge, origin, responses):
    origin.serve("/a")
    with RawClient(edge.address("tls"), "tls", tls_version="1.3") as client:
        for _ in range(responses):
            client.send(GET)
            assert client.response().body == b"hello"
        os.write(client.socket.fileno(), b"\x17\x03\x03\x00\x20" + bytes(32))
        with pytest.raises(ssl.SSLError, match="ALERT_BAD_RECORD_MAC"):
            client.socket.recv(1)


def test_old_versions_and_weak_ciphers_are_refused(edge):
    assert "alert protocol version" in s_client(edge, "-tls1_1", "-cipher", "ALL:@SECLEVEL=0")
    assert "handshake failure" in s_client(edge, "-tls1_2", "-cipher", "ALL:!AESGCM:!CHACHA20")
    edge.wait_for_metric(HANDSHAKES, {"result": "failed"}, equals=2)


def test_alpn_prefers_h2_and_refuses_other_protocols(edge):
    assert "ALPN protocol: h2" in s_client(edge, "-alpn", "http/1.1,h2")
    assert "ALPN protocol: http/1.1" in s_client(edge, "-alpn", "http/1.1")
    assert "no application protocol" in s_client(edge, "-alpn", "imap")


def test_renegotiation_is_refused(edge):
    assert "no renegotiation" in s_client(edge, "-tls1_2", commands="R\n")


def test_plaintext_on_the_tls_port_is_closed(edge):
    wire = Wire(socket.create_connection(edge.address("tls"), PATIENCE_S))
    wire.send(GET)
    edge.wait_for_metric("ringside_connections_closed_total", {"reason": "tls_error"})
    wire.close()


@pytest.mark.tsan
@pytest.mark.parametrize("version", ["1.2", "1.3"])
def test_sessions_resume_on_any_worker_and_after_a_reload(make_edge, origin, version):
    origin.serve("/a")
    edge = make_edge(origin, {"workers": 4}, workers=None)

    def visit(session):
        with tls_context("tls", version).wrap_socket(
                socket.create_connection(edge.address("tls"), PATIENCE_S),
                server_hostname="localhost", session=session) as peer:
            peer.sendall(GET)
            assert peer.recv(12) == b"HTTP/1.1 200"
            assert peer.session_reused == bool(session)
            return peer.session

    session = visit(None)
    for _ in range(20):  # all on one worker once in 4^20 runs
        session = visit(session)
    assert edge.cli("reload").returncode == 0
    visit(session)

    assert edge.metric(HANDSHAKES, {"result": "full"}) == 1
    assert edge.metric(HANDSHAKES, {"result": "resumed"}) == 21


def test_a_name_may_have_both_an_ecdsa_and_an_rsa_certificate(make_edge, origin):
    pairs = [certificate(), certificate("two.test"), certificate("two.test", rsa=True)]
    files = [{"chain": chain, "key": key} for chain, key in pairs]
    edge = make_edge(origin, {"listen_tls": ["127.0.0.1:0"], "certificates": files},
                     listen_tls=None)

    for kind in ("ECDSA", "RSA"):
        context = ssl.create_default_context(cafile=authority().cert)
        context.maximum_version = ssl.TLSVersion.TLSv1_2
        context.set_ciphers(f"a{kind}")
        with context.wrap_socket(socket.create_connection(edge.address("tls"), PATIENCE_S),
                                 server_hostname="two.test") as peer:
            assert kind in peer.cipher()[0]


def test_a_key_update_in_mid_download_leaves_the_bytes_right(edge, origin):
    body, gate = Seeded(MIB), Gate(at=100_000)
    origin.serve("/a", body, gate=gate)
    with RekeyingClient(edge.address("tls")) as client:
        client.send(GET)
        response = client.open().wait_for_head()
        assert client.update_keys()
        gate.open()
        response.check(body)

        client.send(GET)
        if edge.metric("ringside_ktls_connections_total"):
            assert client.receive() == b""
        else:
            client.open().check(body)


def test_a_key_update_is_answered_once_and_only_if_it_asks(edge, origin):
    origin.serve("/a")
    with RekeyingClient(edge.address("tls")) as client:
        for asks, answers in [([], 0), ([False], 0), ([True], 1), ([], 1), ([True, True], 2)]:
            for ask in asks:
                assert client.update_keys(ask)
            client.send(GET)
            assert client.response().body == b"hello"
            assert client.server_updates == answers
            if edge.metric("ringside_ktls_connections_total"):
                pytest.skip("the kernel encrypts here, and cannot be given a new key")


@pytest.mark.parametrize("early_responses", range(5))
def test_a_large_response_follows_any_number_of_small_ones(edge, origin, early_responses):
    """The sealer takes over from OpenSSL at some point, and must go on with its record numbers."""
    origin.serve("/a")
    origin.serve("/large", body := Seeded(MIB))
    client = edge.client("tls")
    for _ in range(early_responses):
        assert client.get("/a").body == b"hello"
    client.open("/large").check(body)


def test_a_storm_of_key_updates_ends_in_a_clean_close(edge, origin):
    gate = Gate(at=2)
    origin.serve("/a", b"hello", gate=gate)
    with RekeyingClient(edge.address("tls")) as client:
        client.send(GET)
        response = client.open().wait_for_head()
        for _ in range(2000):
            assert client.update_keys()
        gate.open()

        assert response.body == b"hello"
        assert client.receive() == b""

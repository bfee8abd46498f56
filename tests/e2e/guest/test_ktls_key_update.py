"""The kernel cannot be given a new key, so a KeyUpdate ends in right bytes and a clean close."""
import pytest

from harness import MIB, Gate, Seeded
from harness.rekeying import RekeyingClient

pytestmark = pytest.mark.time_limit(180)

BODY = Seeded(MIB + 17)
GET = b"GET /video HTTP/1.1\r\nHost: localhost\r\n\r\n"


@pytest.mark.parametrize("ask_server, count", [(True, 1), (False, 100)])
def test_a_download_survives_key_updates_and_then_the_connection_ends(edge, origin, ask_server,
                                                                      count):
    gate = Gate(at=100_000)
    origin.serve("/video", BODY, gate=gate)
    with RekeyingClient(edge.address("tls")) as client:
        client.send(GET)
        response = client.open().wait_for_head()
        assert edge.metric("ringside_ktls_connections_total") == 1

        for _ in range(count):
            assert client.update_keys(ask_server)
        gate.open()

        response.check(BODY)
        assert client.receive() == b""


def test_a_client_may_change_its_own_key(edge, origin):
    origin.serve("/video", BODY)
    with RekeyingClient(edge.address("tls")) as client:
        for _ in range(2):
            assert client.update_keys(ask_peer=False)
            client.send(GET)
            client.open().check(BODY)
    assert edge.metric("ringside_ktls_connections_total") == 1
    assert edge.metric("ringside_sent_bytes_total", {"path": "user_tls"}) == 0

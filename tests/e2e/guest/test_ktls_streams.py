"""Streams behave the same when the kernel encrypts: full sockets, half-closes and closes."""
import pytest

from harness import KIB, MIB, Seeded

pytestmark = pytest.mark.time_limit(180)


@pytest.mark.parametrize("version", ["1.2", "1.3"])
def test_a_slow_reader_gets_the_last_record_before_the_close(edge, origin, version):
    body = Seeded(6 * MIB + 1)
    origin.serve("/video", body)

    for _ in ("miss", "hit"):
        with edge.raw("tls", tls_version=version, receive_buffer=8 * KIB) as raw:
            raw.send(b"GET /video HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")
            raw.open().check(body)
            assert raw.receive() == b""

    assert edge.metric("ringside_ktls_connections_total") == 2

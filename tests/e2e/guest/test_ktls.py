"""With kTLS in the kernel, cached bodies leave by sendfile and arrive exact."""
import subprocess
from pathlib import Path

import pytest

from harness import MIB, Seeded, authority

pytestmark = pytest.mark.time_limit(180)

BODY = Seeded(3 * MIB + 17)  # The short last chunk is sent from memory.


def kernel_sessions():
    """How many connections the kernel has encrypted for."""
    counters = dict(line.split() for line in Path("/proc/net/tls_stat").read_text().splitlines())
    return int(counters["TlsTxSw"])


def sent_by_ktls_sendfile(edge):
    return edge.metric("ringside_sent_bytes_total", {"path": "ktls_sendfile"})


@pytest.fixture
def edge(make_edge, origin):
    """An edge that has BODY on its disk: chunks that are still on their way go out from memory."""
    origin.serve("/video", BODY)
    edge = make_edge(origin, store="64M")
    edge.get("/video", protocol="tls").check(BODY)
    return edge.restart()


@pytest.mark.parametrize("version", ["1.2", "1.3"])
def test_downloads_are_exact_and_leave_by_ktls_sendfile(edge, version):
    sessions = kernel_sessions()
    client = edge.client("tls", tls_version=version)

    client.open("/video").check(BODY)
    client.open("/video", {"Range": "bytes=70001-2000002"}).check(BODY, 70001, 2000003)

    assert kernel_sessions() == sessions + 1
    assert sent_by_ktls_sendfile(edge) >= 4 * MIB
    assert edge.metric("ringside_sent_bytes_total", {"path": "user_tls"}) == 0


def test_curl_gets_exact_bytes_over_http2_with_ktls(edge):
    sessions = kernel_sessions()

    download = subprocess.run(["curl", "-fsS", "--http2", "--cacert", authority().cert,
                               "-H", "Host: localhost", edge.url("/video", "h2")],
                              check=True, stdout=subprocess.PIPE)

    assert download.stdout == BODY
    assert sent_by_ktls_sendfile(edge) >= 2 * MIB
    assert kernel_sessions() == sessions + 1

"""With kTLS in the kernel, cached bodies leave by sendfile and arrive exact."""
import subprocess
from pathlib import Path

import pytest

from harness import MIB, Seeded, authority, wait_until

pytestmark = pytest.mark.time_limit(180)

BODY = Seeded(3 * MIB + 17)


def kernel_sessions():
    """How many connections the kernel has encrypted for."""
    counters = dict(line.split() for line in Path("/proc/net/tls_stat").read_text().splitlines())
    return int(counters["TlsTxSw"])


@pytest.fixture
def edge(make_edge, origin):
    """An edge that has BODY on its disk, which is when it starts to use sendfile for all of it."""
    origin.serve("/video", BODY)
    edge = make_edge(origin, store="64M")

    def all_by_sendfile():
        before = edge.metric("ringside_sent_bytes_total", {"path": "sendfile"})
        edge.get("/video").check(BODY)
        return edge.metric("ringside_sent_bytes_total", {"path": "sendfile"}) - before >= len(BODY)
    wait_until(all_by_sendfile, "the object to reach the disk")
    return edge


@pytest.mark.parametrize("version", ["1.2", "1.3"])
def test_downloads_are_exact_and_leave_by_ktls_sendfile(edge, version):
    sessions = kernel_sessions()
    client = edge.client("tls", tls_version=version)

    client.open("/video").check(BODY)
    edge.wait_for_metric("ringside_sent_bytes_total", {"path": "ktls_sendfile"}, len(BODY))
    client.open("/video", {"Range": "bytes=70001-2000002"}).check(BODY, 70001, 2000003)

    assert kernel_sessions() == sessions + 1


def test_curl_gets_exact_bytes_over_http2_with_ktls(edge):
    sessions = kernel_sessions()

    download = subprocess.run(["curl", "-fsS", "--http2", "--cacert", authority().cert,
                               "-H", "Host: localhost", edge.url("/video", "h2")],
                              check=True, stdout=subprocess.PIPE)

    assert download.stdout == BODY
    assert kernel_sessions() == sessions + 1

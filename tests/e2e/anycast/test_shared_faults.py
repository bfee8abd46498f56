"""What all nodes can suffer at once never takes them all off the air."""
import contextlib
import datetime
import re
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from harness import Gate, Seeded, certificate, wait_until
from harness.anycast import HEALTH, TEST_TIMES, AnycastSite
from harness.cluster import merged
from harness.xdp import steered_members, wait_for_owners

pytestmark = pytest.mark.anycast

OVERLOAD = {"overload": {"after": "0s", "floor": 60}}
SMALL = {"max_connections": 32, "client_timeouts": {"head": "10m"},
         "zones": {"site": {"sharding": "local"}}}


@pytest.fixture(scope="module")
def site():
    with AnycastSite(anycast={**TEST_TIMES, **OVERLOAD}, config=SMALL, xdp=True) as site:
        yield site


@contextlib.contextmanager
def no_withdrawal(site):
    before = [site.router.counts(node)[1] for node in site.nodes]
    yield
    assert [site.router.counts(node)[1] for node in site.nodes] == before


def let_rounds_pass(node, count=4):
    """Each round of probes makes one handshake."""
    name = "ringside_tls_handshakes_total"
    node.wait_for_metric(name, at_least=node.metric(name) + count)


def expired(folder):
    usual = certificate()
    key = serialization.load_pem_private_key(Path(usual.key).read_bytes(), None)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "localhost")])
    signed = x509.CertificateBuilder(
        name, name, key.public_key(), 1, datetime.datetime(2020, 1, 1),
        datetime.datetime(2020, 2, 1)).sign(key, hashes.SHA256())
    (folder / "expired.pem").write_bytes(signed.public_bytes(serialization.Encoding.PEM))
    return folder / "expired.pem", usual.key


def restart_all(site, identity=None):
    for node in site.nodes:
        node.kill()
    site.wait_for_all("withdrawn")
    for node in site.nodes:
        node.identity = identity
        node.start()


def test_overload_lowers_the_preference_of_as_many_as_the_floor_allows(site):
    def fill(node, request):
        for _ in range(200):
            with contextlib.suppress(OSError):
                stack.enter_context(node.raw()).send(request)
        wait_until(lambda: "overloaded" in node.announcer.route()["reason"], "the overload")

    def states():
        return sorted(map(site.router.state_of, site.nodes))

    gate = Gate(at=1)
    site.origin.serve("/slow", Seeded(1000), gate=gate)
    with no_withdrawal(site), contextlib.ExitStack() as stack:
        fill(site.nodes[0], b"GET /a-head-that-never-ends")
        for node in site.nodes[1:]:
            fill(node, b"GET /slow HTTP/1.1\r\nHost: a\r\n\r\n")
        wait_until(lambda: states() == ["announced", "announced", "degraded"], states)
        wait_until(lambda: len(site.router.next_hops()) == 2, "traffic to move")
        assert sorted(route["as_path"].count("65001")
                      for route in site.router.routes().values()) == [1, 1, 4]
        calm = [node for node in site.nodes if site.router.state_of(node) == "announced"]
        wait_for_owners(calm, calm)
        gate.open()
    site.wait_for_all()


def test_certificates_that_expire_everywhere_only_lower_the_preference(site, scratch):
    restart_all(site, expired(scratch))
    site.wait_for_all("degraded")
    site.nodes[0].announcer.wait_for("degraded", "a certificate has expired")
    wait_until(lambda: len(site.router.next_hops()) == 3, "three paths")
    a, b, c = site.nodes
    wait_until(lambda: {each["state"] for each in steered_members(a).values()} == {"degraded"})
    wait_for_owners(site.nodes, site.nodes)

    def renew(*nodes):
        for node in nodes:
            node.kill()
            node.identity = None
            node.start()
            site.router.wait_for(node, "announced")

    renew(a, b)
    wait_for_owners(site.nodes, [a, b])
    assert re.search(r"^degraded .* c$", a.cli("cluster").stdout, re.M)
    renew(c)


def test_a_node_without_zones_stays_off_the_air(site):
    node = site.nodes[0]
    node.kill()
    node.write_config(merged(node.config, {"zones": None, "cluster": {
        "etcd": {"endpoints": "https://127.0.0.1:2379"}}}))
    node.start().announcer.wait_for("withdrawn", "the node has no zones")
    site.router.wait_for(node, "withdrawn")
    assert node.get("/ready", HEALTH).status == 503
    assert "not ready: this node has no zones" in node.cli("status").stdout
    node.kill()
    node.write_config(node.config)
    node.start()
    site.wait_for_all()


def test_all_stay_without_origin_and_etcd_and_come_back_from_a_restart_meanwhile(site):
    site.origin.serve("/page")
    with no_withdrawal(site):
        site.origin.stop()
        site.etcd.kill()
        for node in site.nodes:
            assert node.get("/page").status >= 500
            node.wait_for_metric("ringside_cluster_joined", equals=0)
            let_rounds_pass(node)

    restart_all(site)
    site.origin.start()
    site.wait_for_all()
    wait_until(site.router.next_hops, "a path")
    wait_until(lambda: site.get("/page").status == 200, "the origin to be tried again")

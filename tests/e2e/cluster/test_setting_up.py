"""Certificates, the example configuration and the demo."""
import os
import re
import shutil
import signal
import ssl
import subprocess
import sys

import pytest
import yaml

from harness import BINARY, PATIENCE_S, ROOT, authority, certificate, ringside, tool

EXAMPLE = ROOT / "image/cluster.yaml"


def test_one_command_makes_certificates_and_a_later_one_adds_to_them(scratch):
    folder = scratch / "pki"
    assert ringside("cluster", "certify", folder, "a=192.0.2.1,2001:db8::1", "b").returncode == 0
    assert ringside("cluster", "certify", folder, "c").returncode == 0

    for purpose, name, more in [("sslserver", "a", ["-verify_ip", "2001:db8::1"]),
                                ("sslclient", "c", [])]:
        subprocess.run([tool("openssl"), "verify", "-x509_strict", "-CAfile", folder / "ca.crt",
                        "-purpose", purpose, "-verify_hostname", name, *more,
                        folder / f"{name}.crt"], check=True)
    assert {key.stat().st_mode & 0o777 for key in folder.glob("*.key")} == {0o600}

    first = (folder / "a.key").read_text()
    assert "--renew replaces it" in ringside("cluster", "certify", folder, "a").stderr
    assert (folder / "a.key").read_text() == first
    ringside("cluster", "certify", "--renew", folder, "a")
    assert (folder / "a.key").read_text() != first
    for subject in "ca", "../a", "A", "d=not an address":
        assert ringside("cluster", "certify", folder, subject).returncode == 2
    (folder / "ca.key").unlink()
    assert "cannot read" in ringside("cluster", "certify", folder, "d").stderr


@pytest.mark.parametrize("identity, complaint", [
    (lambda: certificate("other"), 'it is not for "a"'),
    (lambda: certificate("a", trusted=False), "cluster.ca does not vouch for it"),
    (lambda: (certificate("a").cert, certificate("other").key), "the key does not belong to it"),
    (lambda: ("/absent", "/absent"), "`ringside cluster certify` makes such files"),
])
def test_a_node_with_the_wrong_certificate_says_so(make_cluster, identity, complaint):
    files = dict(zip(["chain", "key"], identity()))
    node = make_cluster(0).add_node(config={"cluster": {"certificate": files}}, start=False)

    assert complaint in node.fail_to_start()


def test_the_first_expiry_among_a_nodes_certificates_is_a_metric(make_cluster):
    node = make_cluster(1)["a"]
    printed = subprocess.check_output(
        [tool("openssl"), "x509", "-noout", "-enddate", "-in", authority().cert], text=True)

    assert node.metric("ringside_cluster_certificate_expiry_timestamp_seconds") == (
        ssl.cert_time_to_seconds(printed.strip().partition("=")[2]))


def test_the_example_is_valid_and_relays_in_plaintext(scratch):
    copy = shutil.copy(EXAMPLE, scratch)
    assert "`ringside cluster certify` makes" in ringside("check", copy).stderr

    ringside("cluster", "certify", scratch / "pki", "edge1")

    assert ringside("check", copy).returncode == 0
    assert yaml.safe_load(EXAMPLE.read_text())["cluster"]["listen_plaintext"]


@pytest.mark.parametrize("keys, complaint", [
    ({"listen": "0.0.0.0:7443"}, "at which the other nodes reach this one"),
    ({"listen": "192.0.2.1:7080"}, "two listeners have the address"),
    ({"node": "Edge 1"}, "is not a name"),
    ({"weight": 0}, "too small"),
    ({"lease": "1s"}, "too small"),
    ({"etcd": "http://192.0.2.1:2379"}, "is not an endpoint such as https://"),
    ({"addresses": ["192.0.2.1", "192.0.2.2"]}, "one for IPv4 and one for IPv6"),
])
def test_a_wrong_key_is_explained(scratch, keys, complaint):
    config = yaml.safe_load(EXAMPLE.read_text())
    config["cluster"].update(keys)
    (scratch / "node.yaml").write_text(yaml.safe_dump(config))

    assert complaint in ringside("check", scratch / "node.yaml").stderr


def test_the_demo_suggests_commands_that_work(lab):
    host = lab.host("laptop")
    demo = host.spawn(sys.executable, ROOT / "tests/demo_cluster.py", "--binary", BINARY,
                      stdout=subprocess.PIPE, text=True, start_new_session=True)
    try:
        printed = "".join(iter(lambda: demo.stdout.readline() or pytest.fail("it ended"),
                               "Ctrl-C stops it.\n"))
        outputs = [host.run(*line.split()) for line in re.findall(r"^    (.+)", printed, re.M)]
    finally:
        demo.send_signal(signal.SIGINT)
        demo.communicate(timeout=PATIENCE_S)

    assert all("Ringside demo" in output for output in outputs[:3])
    assert outputs[3].count("active") == 3
    assert demo.returncode == 0
    assert not os.path.exists(re.search(r"--control (\S+)/", printed)[1])

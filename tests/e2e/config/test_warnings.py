"""What `ringside check` warns of on the machine that it runs on."""
import datetime
import re
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from harness import ROOT, certificate, ringside

pytestmark = pytest.mark.release_only

ORIGIN = "origin: 'http://127.0.0.1:1'"


def check(scratch, text):
    """Standard output, and each warning's line and words."""
    (scratch / "c.yaml").write_text(text)
    result = ringside("check", scratch / "c.yaml")
    assert result.returncode == 0, result.stderr
    found = [re.fullmatch(rf"ringside: {scratch}/c.yaml:(\d+): warning: (.*)", line)
             for line in result.stderr.splitlines()]
    return result.stdout, [(int(match[1]), match[2]) for match in found]


def files(identity, chain=None):
    return f"certificates: {{chain: {chain or identity.cert}, key: {identity.key}}}"


def expired(identity, path):
    """Writes the same certificate as one that ended on 2020-02-03."""
    valid = x509.load_pem_x509_certificate(Path(identity.cert).read_bytes())
    key = serialization.load_pem_private_key(Path(identity.key).read_bytes(), None)
    old = x509.CertificateBuilder(valid.subject, valid.subject, key.public_key(), 1,
                                  datetime.datetime(2020, 1, 1), datetime.datetime(2020, 2, 3))
    path.write_bytes(old.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM))
    return path


def test_a_missing_user_group_or_directory_is_warned_of(scratch):
    said, warnings = check(scratch, f"""\
user: no-such-user
control:
  socket: control.sock
  group: no-such-group
stores: [here:8M, gone/store:8M]
state_directory: made-at-the-start/
access_log: logs/access.log
zones: {{site: {{hosts: a.test, {ORIGIN}}}}}
""")
    assert said.endswith("is valid, with 1 zone and 4 warnings\n")
    assert sorted(warnings) == [
        (1, 'there is no user "no-such-user"; create it'),
        (4, 'there is no group "no-such-group"; create it'),
        (5, f"stores: there is no directory {scratch}/gone; create it"),
        (7, f"file: there is no directory {scratch}/logs; create it")]


def test_a_certificate_that_has_expired_or_is_for_other_hosts_is_warned_of(scratch):
    exact, wild = certificate("a.test"), certificate("*.w.test", "*.x.test", "127.0.0.9")
    old = expired(exact, scratch / "old.pem")
    _, warnings = check(scratch, f"""\
user: root
{files(exact, old)}
zones:
  old: {{hosts: a.test, {ORIGIN}, {files(exact, old)}}}
  other: {{hosts: [b.test, "*.a.test"], {ORIGIN}, {files(exact)}}}
  deep: {{hosts: [w.test, a.b.w.test], {ORIGIN}, {files(wild)}}}
  one-of-two: {{hosts: [c.test, c.w.test], {ORIGIN}, {files(wild)}}}
  wildcard: {{hosts: "*.x.test", {ORIGIN}, {files(wild)}}}
  below: {{hosts: "*.test", {ORIGIN}, {files(exact)}}}
  address: {{hosts: 127.0.0.9, {ORIGIN}, {files(wild)}}}
  any: {{hosts: "*", {ORIGIN}, {files(exact)}}}
""")
    assert warnings == [
        (2, f"certificates: {old} expired on 2020-02-03; renew it"),
        (4, f'zone "old": certificates: {old} expired on 2020-02-03; renew it'),
        (5, f'zone "other": the certificate {exact.cert} covers none of the zone\'s hosts'),
        (6, f'zone "deep": the certificate {wild.cert} covers none of the zone\'s hosts')]


def test_an_error_is_shown_without_warnings_and_names_its_zone(scratch):
    (scratch / "c.yaml").write_text("user: no-such-user\nzones:\n  site:\n    hosts: a.test\n"
                                    "    origin: {urls: 'https://127.0.0.1:1', ca_file: a/b}\n")
    result = ringside("check", scratch / "c.yaml")
    assert result.returncode == 1 and result.stderr.count("\n") == 1
    assert 'zone "site": ' in result.stderr and "a/b" in result.stderr


def test_advice_names_only_keys_that_exist():
    source = (ROOT / "userspace/node/hints.c").read_text()
    named = set(re.findall(r'\\"([a-z_0-9]+)[\\:]', source))
    manual = "".join(page.read_text() for page in ROOT.glob("docs/*.md"))
    keys = {key.split(".")[-1] for key in re.findall(r"^\| `([\w.]+)` \|", manual, re.M)}
    assert len(named) > 30 and named <= keys

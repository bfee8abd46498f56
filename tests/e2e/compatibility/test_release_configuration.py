"""The configurations, keys and command lines that a release accepts are accepted today."""
import copy
import functools
import itertools
import json
import re
import shutil
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml

from harness import BINARY, authority, certificate
from harness.cluster import merged
from versions import run, succeed

pytestmark = pytest.mark.time_limit(600)

ZONE = {"hosts": "example.com", "origin": "http://127.0.0.1:1"}
IDENTITY = {"chain": "node.pem", "key": "node.key"}
SECRET = "0123456789abcdef"

# The least that makes the file valid, and each section; SECTION.KEY is for a key that excludes the
# usual ones. The keys themselves are learnt from the release's binary.
NODE = {"zones": {"shop": ZONE}, "certificates": IDENTITY, "service_addresses": "192.0.2.1",
        "admin": {"listen": "127.0.0.1:9443",
                  "tokens": {"name": "a", "secret": SECRET, "role": "read"}}}
LEAST = {
    "certificates": IDENTITY, "certificate": IDENTITY,
    "stores": {"path": "store", "size": "1G"},
    "access_log": {"file": "access.log"}, "access_log.socket": {},
    "origin": {"urls": ZONE["origin"]},
    "s3": {"bucket": "127", "access_key": SECRET, "secret_key": SECRET},
    "ttl": {"ttl": "1s"}, "cors": {"origins": "https://example.com"}, "placement": {"tier": "ssd"},
    "cookies": {"strip_request": "on"},
    "access": {"deny": "192.0.2.0/24"}, "signed_link": {"secrets": SECRET},
    "secure_link": {"expression": "$secure_link_expires$uri $secret", "secrets": SECRET},
    "jwt": {"algorithm": "HS256", "secrets": SECRET * 2},
    "jwt.public_keys": {"algorithm": "ES256"},
    "limits": {"request_rate": "1/s", "bandwidth": "1Mbit/s"},
    "cluster": {"node": "edge1", "listen": "127.0.0.1:7443", "ca": "ca.pem",
                "certificate": IDENTITY, "etcd": {"endpoints": "https://127.0.0.1:2379"}},
    "parent": {"urls": "https://127.0.0.1:1", "token": SECRET},
    "anycast": {"asn": "65001", "neighbors": {"address": "10.0.0.1", "asn": "65000"}},
}
SAMPLES = ["on", "5s", "5m", "64M", "2", "200", "65001", "100/s", "40Mbit/s", "https://example.com",
           "127.0.0.1:81", "192.0.2.1", "192.0.2.0/24", "65001:1", "/a", "GET", "example.com",
           "video/*", "root", "edge1", "shop", "node.pem", "node.key", "issuer.pem", "/bin/true",
           SECRET * 2, {"X-Name": "value"}, "ca.pem", LEAST["s3"]["bucket"],
           LEAST["secure_link"]["expression"]]
STRANGE = "qqqqqqqqqqqq"


@pytest.fixture
def check(scratch):
    """Gives what a binary says against a configuration; the files that it names are made."""
    identity = certificate("edge1", "127.0.0.1")
    public_key = succeed("openssl", "pkey", "-pubout", "-in", identity.key)

    def provide(name):
        file = scratch / name
        file.parent.mkdir(exist_ok=True)
        if name == "issuer.pem":
            file.write_text(public_key)
        elif file.suffix in (".secret", ".token"):
            file.write_text(SECRET + name)
        else:
            shutil.copy(identity.key if "key" in name else
                        authority().cert if file.stem.endswith("ca") else identity.cert, file)

    def complaint(binary, config):
        text = json.dumps(config)
        for name in re.findall(r'"([\w/-]+\.(?:pem|crt|key|secret|token))"', text):
            if not (scratch / name).exists():
                provide(name)
        file = scratch / f"{threading.get_ident()}.yaml"
        file.write_text(text)
        result = run(binary, "check", file)
        return result.returncode and (result.stderr or f"exit status {result.returncode}")

    for name in "node.pem", "node.key", "ca.pem", "issuer.pem":  # before any thread looks for them
        provide(name)
    return complaint


def examples(tree):
    """The release's sample files, also with their comments switched on, and its manual's YAML."""
    for file in sorted(tree.glob("image/**/*.yaml")):
        yield file.read_text()
        yield re.sub(r"(?m)^( *)# (?= *(?:- |# |[a-z_]+:))", r"\1", file.read_text())
    for page in [tree / "README.md", *sorted(tree.glob("docs/*.md"))]:
        yield from map(textwrap.dedent, re.findall(r"```yaml\n(.*?) *```", page.read_text(), re.S))


def test_the_examples_of_the_release_are_valid(release, check):
    checked = 0
    for text in examples(release.tree):
        example = yaml.load(text.replace("/etc/ringside/", ""), yaml.BaseLoader) or {}
        example.pop("machine", None)  # the appliance takes this section out first
        if not example or "scrape_configs" in example:
            continue
        # Many show only a part of a node, or of a zone.
        forms = [example, {**NODE, **example}, merged(NODE, {"zones": {"shop": example}})]
        valid = next((form for form in forms if not check(release.binary, form)), None)
        assert valid, f"{text}\n{[check(release.binary, form) for form in forms]}"
        assert not check(BINARY, valid), text
        checked += 1
    assert checked >= 15


def having(path, value):
    """The least configuration in which the key at `path` has this value."""
    if not path:
        return value
    section = config = copy.deepcopy(NODE)
    for name in path[:-1]:
        if not isinstance(section.get(name), dict):
            section[name] = copy.deepcopy(LEAST.get(f"{name}.{path[-1]}", LEAST.get(name, {})))
        section = section[name]
    section[path[-1]] = value
    return config


def settings(complaint, path=()):
    """Yields the path of each key below `path`, as a binary's errors list them."""
    listed = re.search(r"the keys here are (.*)", complaint(having(path, {STRANGE: "1"})) or "")
    names = listed[1].split(", ") if listed else ["shop"] if path == ("zones",) else []
    for name in names:
        yield from settings(complaint, (*path, name))
    if not names:
        yield path


def test_every_key_takes_a_value_that_the_release_takes(release, check):
    def try_key(path):
        """Configurations with this key that the release takes: one, or one for each choice."""
        kind = (complaint(having(path, "?")) or "").partition('"?"')[2]
        choices = re.search(r"is not one of (.*)", kind)
        samples = choices[1].split(", ") if choices else [*last_taken.get(kind, []), *SAMPLES]
        taken = (value for value in samples if not complaint(having(path, value)))
        values = last_taken[kind] = list(itertools.islice(taken, None if choices else 1))
        return [having(path, value) for value in values]

    complaint = functools.partial(check, release.binary)
    paths, last_taken = list(settings(complaint)), {}
    with ThreadPoolExecutor(4) as pool:
        valid = dict(zip(paths, pool.map(try_key, paths)))
        refusals = pool.map(functools.partial(check, BINARY), itertools.chain(*valid.values()))

    assert list(filter(None, refusals)) == []
    unproven = {path: complaint(having(path, "2")) for path in paths if not valid[path]}
    assert not unproven, f"add to SAMPLES or LEAST for {unproven}"
    manual = "".join(page.read_text() for page in release.tree.glob("docs/*.md"))
    tables = "".join(re.findall(r"^\| key \|.*\n(?:\|.*\n)+", manual, re.M))
    documented = {key.split(".")[-1] for key in re.findall(r"^\| `(.+?)` \|", tables, re.M)}
    assert documented and documented <= {name for path in paths for name in path}


def test_every_command_keeps_its_verbs_and_flags(release):
    def interface(binary, name):
        text = succeed(binary, name, "--help")
        flags = re.findall(r"^  (--[\w-]+)( [A-Z])?", text, re.M)
        verbs = re.findall(r"\b[a-z]+\b", text.splitlines()[0].partition(name)[2])
        return {*verbs, *(flag + " VALUE" * bool(value) for flag, value in flags)}

    names = re.findall(r"^  ([a-z]+)  ", succeed(release.binary, "--help"), re.M)
    assert "serve" in names and "--store VALUE" in interface(release.binary, "serve")
    assert {name: lost for name in names
            if (lost := interface(release.binary, name) - interface(BINARY, name))} == {}


def test_a_link_that_one_version_signed_opens_in_the_other(make_edge, origin, binaries):
    signer, server = binaries
    origin.serve("/video/a")
    edge = make_edge(binary=server, store="32M", config={"zones": {"site": {
        "hosts": "localhost", "origin": origin.url,
        "access": {"signed_link": LEAST["signed_link"], "secure_link": LEAST["secure_link"]}}}})
    assert edge.get("/video/a").status == 403
    for flags in [], ["--directory"], ["--secure-link"]:
        link = succeed(signer, "sign", "--config", edge.config_path, *flags,
                       "http://localhost/video/a")
        assert edge.get(link.strip().removeprefix("http://localhost")).status == 200, link

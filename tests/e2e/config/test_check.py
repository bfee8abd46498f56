"""`ringside check`, and the configurations that the documentation shows."""
import re
import shutil
import textwrap

import pytest

from harness import ROOT, certificate, ringside

ZONE = "zones:\n  site:\n    hosts: a.test\n    origin: https://127.0.0.1:1\n"


@pytest.fixture
def check(scratch):
    """Checks text as a file in `scratch`, from another directory."""
    def run(text):
        (scratch / "c.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return ringside("check", f"{scratch.name}/c.yaml", cwd=scratch.parent)
    return run


def test_a_file_from_windows_with_relative_paths_is_valid(check, scratch):
    shutil.copy(certificate("a.test").cert, scratch / "a.pem")
    shutil.copy(certificate("a.test").key, scratch / "a.key")
    text = ZONE + "    certificates: {chain: a.pem, key: a.key}\nstores: new:10 GiB\n"

    result = check(text.replace("\n", "\r\n").encode("utf-16"))

    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.endswith("c.yaml is valid, with 1 zone\n")
    assert not (scratch / "new").exists()


def test_a_misspelt_key_gets_its_line_and_a_suggestion(check, scratch):
    result = check(ZONE + "    negativ_ttl: 5s\n")

    assert result.returncode == 1
    assert result.stderr == (f'ringside: {scratch.name}/c.yaml:5: zone "site": unknown key '
                             '"negativ_ttl"; did you mean "negative_ttl"?\n')


@pytest.mark.parametrize("stores, cause", [
    ("ram:1M", "give a size from 4M"),
    ("[{tier: ram, size: 8M, average_object_size: 64}]", "give an average of 128"),
])
def test_stores_that_can_never_open_are_refused(check, stores, cause):
    result = check(f"{ZONE}stores: {stores}\n")
    assert result.returncode == 1 and cause in result.stderr


@pytest.mark.parametrize("stores", ["ram:4M", "[ram:1M, ram:8M]", "formatted-earlier:1M"])
def test_stores_of_which_one_may_open_are_valid(check, stores):
    assert check(f"{ZONE}stores: {stores}\n").returncode == 0


def test_the_fence_of_a_pasted_example_is_named(check):
    assert "remove the ``` lines" in check(f"```yaml\n{ZONE}```\n").stderr


@pytest.mark.parametrize("line, cause", [
    ("certificates: {{chain: {a.cert}, key: {b.key}}}", "key"),
    ("certificates: {{chain: absent.pem, key: {a.key}}}", "absent.pem"),
    ("access: {{jwt: {{algorithm: RS256, public_keys: {a.cert}}}}}", "RSA keys"),
    ("access: {{jwt: {{algorithm: ES256, public_keys: {a.key}}}}}", "no PEM public key"),
])
def test_keys_and_certificates_are_loaded(check, line, cause):
    result = check(ZONE + "    " + line.format(a=certificate("a.test"), b=certificate("b.test")))

    assert result.returncode == 1
    assert re.fullmatch(rf"ringside: \S+c.yaml:5: zone .site.: .*{cause}.*\n", result.stderr)


@pytest.mark.parametrize("purge, cause", [
    ("serve_feed: true", "needs an admin listener"),
    ("parent: {urls: 'https://127.0.0.1:1', token: secret, ca: absent.pem}", "absent.pem"),
])
def test_purge_settings_that_would_not_start_are_refused(check, purge, cause):
    result = check(ZONE + f"purge: {{{purge}}}\n")

    assert result.returncode == 1 and cause in result.stderr


@pytest.mark.parametrize("path, cause", [
    ("/absent.yaml", "No such file"), ("/", "Is a directory"), ("/dev/zero", "larger than")])
def test_what_is_not_a_configuration_is_named(path, cause):
    result = ringside("check", path)

    assert result.returncode == 1
    assert path in result.stderr and cause in result.stderr


def documented_examples():
    example = (ROOT / "image/ringside.yaml").read_text()
    yield example
    yield re.sub(r"(?m)^( *)# (?= *(?:- |[a-z_]+:))", r"\1", example).replace("/etc/ringside/", "")
    for page in "configuration", "access", "from-nginx", "origins":
        for text in re.findall(r"```yaml\n(.*?)```", (ROOT / f"docs/{page}.md").read_text(), re.S):
            zone = ZONE.partition("    origin:")[0] if text.startswith("origin:") else ZONE
            yield text if "zones:" in text else zone + textwrap.indent(text, "    ")


def test_the_documented_examples_are_valid(check, scratch):
    identity = certificate("*.example.com", "example.com")
    contents = {"pem": identity.cert, "key": identity.key}
    for text in documented_examples():
        for name, kind in re.findall(r"(\w+\.(pem|key|secret))\b", text):
            if kind == "secret":
                (scratch / name).write_text("0123456789abcdef\n")
            else:
                shutil.copy(contents["key" if name == "key.pem" else kind], scratch / name)
        result = check(text)
        # The users and directories of the examples need not be on this machine.
        assert result.returncode == 0 and not re.search(
            "(?m)^(?!.*there is no (user|group|directory)).", result.stderr), text

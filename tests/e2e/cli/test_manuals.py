"""The manual pages, the API's reference and bash completion keep up with the program."""
import re
import shutil
import subprocess

import pytest

from harness import BINARY, ROOT, certificate, ringside, tool

pytestmark = pytest.mark.release_only

COMMANDS = re.findall(r"^\tX\((\w+)\)", (ROOT / "userspace/cli/commands.h").read_text(), re.M)


def options_of(command):
    return set(re.findall(r"^  (--[\w-]+)", ringside(command, "--help").stdout, re.M))


def render(page):
    result = subprocess.run([tool("groff"), "-man", "-ww", "-Tascii", "-P-cbou", "-rHY=0",
                             page], capture_output=True, text=True, check=True)
    assert not result.stderr
    return result.stdout


def complete(*words, cwd=ROOT):
    script = """source "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1))
                _ringside "$1" "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"; echo "${COMPREPLY[*]}" """
    return set(subprocess.check_output(
        ["bash", "-c", script, ROOT / "image/completion/ringside.bash", BINARY, *words],
        cwd=cwd, text=True).split())


def test_every_route_is_documented_with_its_role_and_parameters(edge):
    manual = (ROOT / "docs/api.md").read_text()
    routes = edge.control("GET", "/v1/").json()["routes"]
    rows = re.findall(r"^\| `([A-Z]+) (/\S*)` \| (\w+) \| (\w+) \|", manual, re.M)
    assert sorted(rows) == sorted(
        (r["method"], r["path"], r["role"] or "none", "no" if r["whole_node"] else "yes")
        for r in routes)
    for name in " ".join(route["parameters"] for route in routes).split():
        assert re.search(f'[`"]{name}[`"]', manual), name


def test_the_manual_page_has_every_command_with_its_options():
    sections = dict(re.findall(r"^   ringside (\w+)(.*?)(?=^ {0,3}\S)",
                               render(ROOT / "docs/man/ringside.1"), re.M | re.S))
    assert sorted(sections) == sorted(COMMANDS)
    for command in COMMANDS:
        listed = set(re.findall(r"^ {7}(--[\w-]+)", sections[command], re.M))
        assert listed == options_of(command) - {"--help", "--control"}, command


def test_the_configurations_manual_page_has_every_key_and_a_valid_example(scratch):
    pages = sorted(ROOT.glob("docs/*.md"), key=lambda page: page.name != "configuration.md")
    (scratch / "page.5").write_bytes(subprocess.check_output(
        ["awk", "-f", ROOT / "docs/man/ringside.yaml.awk", *pages]))
    manual = render(scratch / "page.5")
    tables = re.findall(r"^\| key \|.*\n(?:\|.*\n)+", "".join(p.read_text() for p in pages), re.M)
    keys = re.findall(r"^\| `(.+?)` \|", "".join(tables), re.M)
    assert len(keys) > 100 and set(keys) <= set(re.findall(r"^ {7}(\S+)", manual, re.M))

    example = re.search(r"^ {14}listen:.*?\n\n", manual, re.M | re.S)[0]
    (scratch / "example.yaml").write_text(example)
    for source, name in zip(certificate("shop.example.com"), ("shop.pem", "shop.key")):
        shutil.copy(source, scratch / name)
    assert ringside("check", scratch / "example.yaml").returncode == 0


def test_completion_offers_every_command_and_option():
    assert complete("") == {*COMMANDS, "--help", "--version"}
    assert complete("res") == {"resume"}
    for command in COMMANDS:
        assert complete(command, "--") == options_of(command)


def test_completion_offers_files_only_where_they_fit(scratch):
    (scratch / "urls.txt").touch()
    for words in [("warm", "--list", "u"), ("warm", "--list", "=", "u"), ("check", "")]:
        assert complete(*words, cwd=scratch) == {"urls.txt"}
    for words in [("warm", "--jobs", ""), ("purge", ""), ("unknown", "")]:
        assert complete(*words, cwd=scratch) == set()
    assert complete("store", "") == {"inspect", "verify", "format", "readmit"}

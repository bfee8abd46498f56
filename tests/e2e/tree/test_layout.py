"""The tree keeps its shape: a fixed top level, small folders, and includes that point one way."""
import collections
import re
import shutil
import subprocess

import pytest

from harness import ROOT

pytestmark = pytest.mark.release_only

SOURCES = ROOT / "userspace"
MAX_FILES = 18
TOP_LEVEL = {"Makefile", "README.md", "LICENSE", "bpf", "userspace", "include", "tests", "image",
             "docs", "build"}

# A layer may include those it names, and whatever they may. A file belongs to the longest name that
# its path starts with, except that every FEATURE/part/ is in "parts", and that anyone may include a
# feature's settings.h, which needs only `config`.
USES = {
    "base": [],
    "upgrade": ["base"],
    "net": ["upgrade"],
    "config": ["net"],
    "http": ["net"],
    "store": ["config"],
    "origin": ["http"],
    "purge": ["http"],
    "cache": ["store", "origin", "purge"],
    "zone": ["cache"],
    "node": ["zone"],
    "logs": ["node"],
    "kernel": ["config"],
    "cluster": ["node"],
    "purge/feed": ["cluster"],
    "relay": ["cluster", "kernel"],
    "edge": ["logs", "purge/feed", "relay"],
    "control": ["edge"],
    "parts": ["control"],
    "cluster/published": ["parts"],
    "cli": ["cluster/published"],
    "anycast": ["cli"],
}


def allowed(layer):
    return {layer}.union(*map(allowed, USES[layer]))


def layer_of(path):
    if "/part/" in path:
        return "parts"
    if path.endswith("/settings.h"):
        return "config"
    return max((name for name in USES if path.startswith(name + "/")), key=len)


def includes(folder):
    """(file, the path that it includes in quotes), both from within the folder"""
    return [(str(file.relative_to(folder)), path) for file in folder.rglob("*.[ch]")
            for path in re.findall(r'^\s*#\s*include\s+"(.+)"', file.read_text(), re.MULTILINE)]


def folders(path):
    return {child.name for child in path.iterdir() if any(child.rglob("*.[ch]"))}


def test_the_top_level_holds_nothing_else():
    assert {path.name for path in ROOT.iterdir() if path.name[0] != "."} <= TOP_LEVEL


def test_every_folder_has_a_place_in_the_order_and_in_the_manual():
    manual = (ROOT / "docs/architecture.md").read_text()
    assert folders(SOURCES) <= set(USES)
    assert {name for name in folders(SOURCES) if f"\n| `{name}`" not in manual} == set()


def test_unit_tests_mirror_the_sources():
    assert folders(ROOT / "tests/unit") - {"support"} <= folders(SOURCES)


def test_no_folder_is_crowded():
    counts = collections.Counter(file.parent.relative_to(SOURCES) for file in SOURCES.rglob("*.c"))
    assert {str(folder) for folder, count in counts.items() if count > MAX_FILES} <= {"cli"}


def test_includes_point_one_way():
    wrong = [f"{file} includes {path}" for file, path in includes(SOURCES)
             if "/" in path and layer_of(path) not in allowed(layer_of(file))]
    assert not wrong


def test_kernel_code_includes_nothing_from_user_space():
    wrong = [f"{file} includes {path}"
             for file, path in includes(ROOT / "bpf") + includes(ROOT / "include")
             if path.split("/")[0] in [*USES, ".."]]
    assert not wrong


def remove_line(file, text):
    lines = file.read_text().splitlines(keepends=True)
    kept = [line for line in lines if text not in line]
    assert len(kept) == len(lines) - 1
    file.write_text("".join(kept))


@pytest.mark.lengthy
@pytest.mark.time_limit(900)
def test_anycast_comes_out_with_its_folder_and_two_lines(scratch):
    for name in ("userspace", "bpf", "include"):
        shutil.copytree(ROOT / name, scratch / name)
    (scratch / "tests").mkdir()
    (scratch / "build").mkdir()
    for name in ("Makefile", ".version", "tests/setup.sh", "build/deps"):
        (scratch / name).symlink_to(ROOT / name)
    shutil.rmtree(scratch / "userspace/anycast")
    remove_line(scratch / "userspace/node/parts.h", "(anycast)")
    remove_line(scratch / "userspace/cli/commands.h", "(announce)")
    subprocess.run(["make", "-C", scratch, "build/release/ringside", "FLAGS_release=-O0",
                    "CFLAGS=-g0", "WERROR=-Werror"], check=True, stdout=subprocess.DEVNULL)

    def check(text):
        (scratch / "node.yaml").write_text(text)
        return subprocess.run([scratch / "build/release/ringside", "check", scratch / "node.yaml"],
                              capture_output=True, text=True)

    zone = "zones: {site: {hosts: example.com, origin: 'http://127.0.0.1:1'}}\n"
    assert check(zone).returncode == 0
    assert 'unknown key "anycast"' in check(zone + "anycast: {asn: 65001}\n").stderr

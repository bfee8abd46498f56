"""The tree keeps its shape: a fixed top level, and includes that point one way."""
import re

import pytest

from harness import ROOT

pytestmark = pytest.mark.release_only

TOP_LEVEL = {"Makefile", "README.md", "LICENSE", "bpf", "userspace", "include", "tests", "image",
             "docs", "build"}

# A module may include those it names, and whatever they may.
USES = {
    "base": [],
    "net": ["base"],
    "http": ["net"],
    "store": ["net"],
    "origin": ["http"],
    "cache": ["http", "store", "origin"],
    "zone": ["http"],
    "cluster": ["cache", "zone"],
    "kernel": ["base"],
    "edge": ["cluster", "kernel"],
    "control": ["edge"],
    "cli": ["control"],
}


def allowed(module):
    return {module}.union(*map(allowed, USES[module]))


def includes(folder):
    """(file, the path that it includes in quotes)"""
    return [(file.relative_to(ROOT), path) for file in (ROOT / folder).rglob("*.[ch]")
            for path in re.findall(r'^\s*#\s*include\s+"(.+)"', file.read_text(), re.MULTILINE)]


def test_the_top_level_holds_nothing_else():
    assert {path.name for path in ROOT.iterdir() if path.name[0] != "."} <= TOP_LEVEL


def test_every_module_has_a_place_in_the_order():
    assert {path.name for path in (ROOT / "userspace").iterdir()} <= set(USES)


def test_includes_point_one_way():
    wrong = [f"{file} includes {path}" for file, path in includes("userspace")
             if "/" in path and path.split("/")[0] not in allowed(file.parts[1])]
    assert not wrong


def test_kernel_code_includes_nothing_from_user_space():
    wrong = [f"{file} includes {path}" for file, path in includes("bpf") + includes("include")
             if path.split("/")[0] in [*USES, ".."]]
    assert not wrong

"""Between them the suites run every test, none twice, and CI lets none be skipped."""
import json
import re
import shlex
import sys
from collections import Counter

import pytest

from harness import ROOT
from trees import copy_of, output_of, run, script

pytestmark = [pytest.mark.release_only, pytest.mark.time_limit(300)]

SCENARIOS = re.compile(r"RINGSIDE=build/(?:(\w+)/)?ringside .*-m pytest (.*)")
OWN_RUNNERS = {"tests/e2e/guest/run": "tests/e2e/guest",
               "tests/e2e/conformance/run": "tests/e2e/conformance/suite.py"}


def commands_of(tree, target):
    """What make would run. A make of a release fails here, for want of its folder."""
    return run("make", "-j1", "--dry-run", "--ignore-errors", target, "E2E_JOBS=0",
               cwd=tree).stdout.replace("\\\n", " ")


def collected(argument_lists):
    return map(set, json.loads(output_of(sys.executable, "-P", "tests/e2e/tree/collect.py",
                                         json.dumps(argument_lists, default=str))))


def scenario_runs(commands):
    """[(variant, arguments of pytest)]"""
    runs = [(variant or "release", shlex.split(arguments))
            for variant, arguments in SCENARIOS.findall(commands)]
    return runs + [("release", [folder]) for runner, folder in OWN_RUNNERS.items()
                   for _ in range(commands.count(runner))]


def unit_runs(commands):
    return Counter(re.findall(r"^timeout .*build/(\w+)/(tests/unit/\S+) >", commands, re.MULTILINE))


def each_unit_test_once(*variants):
    return Counter((variant, str(source.relative_to(ROOT).with_suffix("")))
                   for source in ROOT.glob("tests/unit/**/test_*.c") for variant in variants)


@pytest.fixture
def tree(scratch):
    copy_of(scratch, *(path.name for path in ROOT.iterdir() if path.name not in ("build", ".git")))
    (scratch / "build/deps/llhttp").symlink_to(ROOT / "build/deps/llhttp")
    return scratch


def test_make_test_is_the_release_build_and_nothing_that_needs_root(tree):
    commands = commands_of(tree, "test")

    assert unit_runs(commands) == each_unit_test_once("release")
    assert scenario_runs(commands) == [("release", ["tests/e2e", "--suite", "user", "-n", "0"]),
                                       ("release", ["tests/e2e/conformance/suite.py"])]
    assert not re.search(r"sudo|qemu|-fsanitize", commands)


@pytest.mark.lengthy
def test_make_test_all_runs_every_test_once_in_each_of_its_variants(tree):
    commands = commands_of(tree, "test-all")
    runs = scenario_runs(commands)
    files = [*ROOT.glob("tests/e2e/**/test_*.py"), ROOT / "tests/e2e/conformance/suite.py"]
    shared = ["tests/e2e", "--suite", "user", "--suite", "root"]
    questions = [[*files, "-m", "not slow"], shared, [*shared, "-m", "not release_only"],
                 [*shared, "-m", "tsan"], *(arguments for _, arguments in runs)]

    everything, release, asan, tsan, *answers = collected(questions)

    counts = Counter((variant, name) for (variant, _), names in zip(runs, answers)
                     for name in names)
    assert [key for key, count in counts.items() if count > 1] == []
    assert not everything ^ {name for _, name in counts}
    for variant, expected in ("release", release), ("asan", asan), ("tsan", tsan):
        assert expected and not {name for name in expected if (variant, name) not in counts}
    assert unit_runs(commands) == each_unit_test_once("release", "asan", "tsan")
    for runner in "tests/debian13/run", "tests/soak/run.py", "tests/fuzz/run":
        assert runner in commands


@pytest.mark.parametrize("skipping", [
    "def test_it(): pytest.skip('no moon')",
    "@pytest.mark.skip('no moon')\ndef test_it(): pass",
    "pytest.importorskip('moon', reason='no moon')\ndef test_it(): pass",
], ids=["call", "marker", "module"])
def test_a_skipped_scenario_fails_in_ci(scratch, skipping):
    (scratch / "test_skipping.py").write_text(f"import pytest\n{skipping}\n")
    command = [sys.executable, "-m", "pytest", "-p", "conftest", "-rsfE", scratch]

    at_home, in_ci = (run(*command, cwd=scratch, PYTHONPATH=ROOT / "tests/e2e", CI=ci)
                      for ci in (None, "true"))

    assert "1 skipped" in at_home.stdout and "no moon" in at_home.stdout
    assert in_ci.returncode != 0 and "no moon, and CI does not skip" in in_ci.stdout


def test_a_skipped_unit_test_fails_in_ci(scratch):
    tree = copy_of(scratch, "Makefile")
    script(tree / "build/skipping", "echo '[  SKIPPED ] needs a moon'")

    at_home, in_ci = (run("make", "build/skipping.run", cwd=tree, CI=ci) for ci in (None, "true"))

    assert at_home.returncode == 0 and "needs a moon" in at_home.stdout
    assert in_ci.returncode != 0 and "CI does not skip" in in_ci.stdout


def test_the_time_limit_holds_outside_the_main_thread(scratch):
    (scratch / "test_slow.py").write_text(
        "import pytest, time\n"
        "@pytest.mark.time_limit(1)\n"
        "def test_slow(): [time.sleep(0.01) for _ in range(3000)]\n"
        "def test_quick(): pass\n")
    in_a_thread = ("import pytest, threading\n"
                   "thread = threading.Thread(target=pytest.main, args=[['-p', 'conftest']])\n"
                   "thread.start(), thread.join()")

    result = run(sys.executable, "-c", in_a_thread, cwd=scratch, PYTHONPATH=ROOT / "tests/e2e")

    assert "FAILED test_slow.py::test_slow" in result.stdout and "1 passed" in result.stdout

"""The files of a fill call each other one way: from its state machine down to the helpers."""
import graphlib
import subprocess

import pytest

from harness import ROOT

pytestmark = pytest.mark.release_only

FOLDER = "userspace/cache/fill"


def symbols(file, *options):
    listing = subprocess.run(["nm", "--format=just-symbols", *options, file], cwd=ROOT, check=True,
                             capture_output=True, text=True)
    return set(listing.stdout.split())


@pytest.fixture(scope="module")
def calls():
    """{file: the files of the folder whose functions it calls}"""
    objects = {source.stem: f"build/release/{FOLDER}/{source.stem}.o"
               for source in (ROOT / FOLDER).glob("*.c")}
    subprocess.run(["make", "-s", *objects.values()], cwd=ROOT, check=True)
    home = {symbol: name for name, file in objects.items()
            for symbol in symbols(file, "--defined-only", "--extern-only")}
    return {name: {home[symbol] for symbol in symbols(file, "--undefined-only") if symbol in home}
            for name, file in objects.items()}


def test_no_file_calls_back_to_one_that_calls_it(calls):
    assert "pump" in calls["fill"]
    graphlib.TopologicalSorter(calls).prepare()  # raises an error that names the cycle


def test_only_the_start_of_a_shared_fill_calls_the_state_machine(calls):
    assert [name for name in calls if "fill" in calls[name]] == ["share"]

"""The sockmap programs' fixtures, on the oldest kernel that the appliance has."""
import subprocess

import pytest

from harness import ROOT

pytestmark = pytest.mark.time_limit(400)


def test_the_programs_verify_and_pass_their_fixtures():
    result = subprocess.run([ROOT / "build/release/tests/unit/kernel/test_sockmap"], text=True,
                            stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    assert result.returncode == 0 and "PASSED" in result.stdout, result.stdout

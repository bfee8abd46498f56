"""Today's binary against each release. `make test-compatibility` builds those and runs this."""
import re
from pathlib import Path
from types import SimpleNamespace

import pytest

from harness import BINARY, ROOT, unavailable
from harness.cluster import Lab

RELEASES = re.findall(r"^[0-9a-f]+", Path(__file__).with_name("releases.txt").read_text(), re.M)


@pytest.fixture(scope="session", params=RELEASES)
def release(request):
    """The `tree` and the `binary` of a release; runs the test once for each."""
    tree = ROOT / "build/releases" / request.param
    binary = tree / "build/release/ringside"
    if not binary.exists():
        unavailable(f"needs the release {request.param}, which make test-compatibility builds")
    return SimpleNamespace(tree=tree, binary=binary)


@pytest.fixture(scope="module", params=["upgrade", "rollback"])
def binaries(request, release):
    """Two binaries: the release's and today's, and in a second run the other way round."""
    return (release.binary, BINARY) if request.param == "upgrade" else (BINARY, release.binary)


@pytest.fixture(scope="session")
def lab():
    with Lab(etcd_members=1) as lab:
        yield lab

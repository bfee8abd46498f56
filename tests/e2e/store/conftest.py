import contextlib

import pytest

from harness import MIB
from harness.disks import FuseDisk


@pytest.fixture
def stack(scratch):
    """For disks. Ask for it before make_edge, so that they outlive the daemon."""
    with contextlib.ExitStack() as disks:
        yield disks


@pytest.fixture
def fuse(stack, scratch):
    return stack.enter_context(FuseDisk(scratch / "fuse", 32 * MIB))

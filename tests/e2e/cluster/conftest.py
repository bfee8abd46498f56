"""Scenarios of several nodes, in namespaces. `make test-cluster` runs them."""
import contextlib

import pytest

from harness.cluster import Lab


@pytest.fixture(scope="session")
def lab():
    """The switch and a three-member etcd."""
    with Lab() as lab:
        yield lab


@pytest.fixture
def make_cluster(lab):
    """Starts a Cluster with the arguments of Lab.cluster()."""
    with contextlib.ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(lab.cluster(*arguments, **options))


@pytest.fixture
def cluster(make_cluster):
    """Three nodes."""
    return make_cluster()

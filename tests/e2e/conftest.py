"""Fixtures and markers for every scenario. docs/testing.md has an example."""
import contextlib
import os
import shutil
import signal

import pytest

pytest.register_assert_rewrite("harness")

from harness import PROTOCOLS, Edge, Gate, Origin, unavailable  # noqa: E402
from harness.host import scratch_folder  # noqa: E402

TIME_LIMIT_S = 60


@pytest.fixture
def scratch():
    """A folder with a short path, which a daemon that has dropped root can still use."""
    folder = scratch_folder()
    yield folder
    shutil.rmtree(folder)


@pytest.fixture
def make_origin():
    """Starts an Origin with the given arguments."""
    with contextlib.ExitStack() as stack:
        yield lambda **options: stack.enter_context(Origin(**options))


@pytest.fixture
def make_edge(make_origin):
    """Starts an Edge with the given arguments; with start=False, only prepares it.

    When the test ends, each must exit cleanly on SIGTERM with no sanitizer report. Depending on
    make_origin keeps the origins alive until then.
    """
    with contextlib.ExitStack() as stack:
        def make(*arguments, start=True, **options):
            edge = stack.enter_context(Edge(*arguments, **options))
            return edge.start() if start else edge
        yield make
        Gate.open_all()


@pytest.fixture
def origin(make_origin):
    return make_origin()


@pytest.fixture
def edge(make_edge, origin):
    """An edge in front of `origin`, with a plain and a TLS listener."""
    return make_edge(origin)


@pytest.fixture(params=PROTOCOLS)
def protocol(request):
    """Runs the test once for each protocol. To choose, parametrize "protocol" yourself."""
    return request.param


@pytest.fixture
def client(edge, protocol):
    """A Client of `edge`; runs the test once for each protocol."""
    return edge.client(protocol)


def pytest_runtest_setup(item):
    if item.get_closest_marker("needs_root") and os.geteuid() != 0:
        unavailable("needs root")


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_call(item):
    marker = item.get_closest_marker("time_limit")
    limit_s = marker.args[0] if marker else TIME_LIMIT_S
    signal.signal(signal.SIGALRM, lambda *_: pytest.fail(f"not finished after {limit_s} s"))
    signal.alarm(limit_s)
    yield
    signal.alarm(0)

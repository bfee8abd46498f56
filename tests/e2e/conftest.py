"""Fixtures and markers for every scenario. docs/testing.md has an example."""
import contextlib
import ctypes
import os
import shutil
import signal
import threading

import pytest

pytest.register_assert_rewrite("harness")

from harness import PROTOCOLS, Edge, Gate, Origin, unavailable  # noqa: E402
from harness.cluster import Lab  # noqa: E402
from harness.host import scratch_folder  # noqa: E402
from harness.hosting import Hosting  # noqa: E402

TIME_LIMIT_S = 60

# A scenario is in the suite of the first of these markers that it has.
SUITE_OF_MARKER = {"anycast": "anycast", "kernel": "kernel", "cluster": "cluster",
                   "needs_root": "root", "lengthy": "root"}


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


@pytest.fixture
def hosting(make_edge, origin):
    """An edge with two zones and an admin listener."""
    return Hosting(make_edge, origin)


@pytest.fixture(scope="session")
def lab():
    """A switch and a three-member etcd, in namespaces."""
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


def suite_of(item):
    markers = {marker.name for marker in item.iter_markers()}
    if "lab" in item.fixturenames:
        markers.add("cluster")
    return next((suite for marker, suite in SUITE_OF_MARKER.items() if marker in markers), "user")


def pytest_addoption(parser):
    parser.addoption("--suite", action="append", choices=["user", *SUITE_OF_MARKER.values()],
                     help="run only the scenarios of this suite; may be repeated")


def pytest_collection_modifyitems(config, items):
    if suites := config.getoption("suite"):
        config.hook.pytest_deselected(items=[i for i in items if suite_of(i) not in suites])
        items[:] = [item for item in items if suite_of(item) in suites]


def pytest_runtest_setup(item):
    if suite_of(item) != "user" and not item.get_closest_marker("lengthy") and os.geteuid() != 0:
        unavailable("needs root")


def fail_if_skipped_in_ci(report):
    if report.skipped and not hasattr(report, "wasxfail") and os.environ.get("CI") == "true":
        report.outcome, report.longrepr = "failed", f"{report.longrepr[2]}, and CI does not skip"


@pytest.hookimpl(hookwrapper=True)
def pytest_make_collect_report():
    fail_if_skipped_in_ci((yield).get_result())


@pytest.hookimpl(hookwrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    fail_if_skipped_in_ci((yield).get_result())


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_call(item):
    marker = item.get_closest_marker("time_limit")
    limit_s = marker.args[0] if marker else TIME_LIMIT_S
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGALRM, lambda *_: pytest.fail(f"not finished after {limit_s} s"))
        signal.alarm(limit_s)
        yield
        signal.alarm(0)
        return
    # On a loaded machine, xdist may run a worker in another thread, which no signal reaches.
    timer = threading.Timer(limit_s, ctypes.pythonapi.PyThreadState_SetAsyncExc, [
        ctypes.c_ulong(threading.get_ident()), ctypes.py_object(pytest.fail.Exception)])
    timer.start()
    yield
    timer.cancel()

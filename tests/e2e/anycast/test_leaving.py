"""Drains, stops and restarts."""
import itertools
import os
import signal
import subprocess

import pytest

from harness import BINARY, KIB, MIB, Gate, Seeded, wait_until
from harness.anycast import HEALTH, SERVICE, SERVICE6, TEST_TIMES, AnycastSite
from harness.cluster import merged
from harness.upgrading import upgrade, wait_for_end, wait_for_formers
from harness.xdp import xdp_status

pytestmark = pytest.mark.anycast


@pytest.fixture(scope="module")
def site():
    with AnycastSite(xdp=True) as site:
        yield site


@pytest.fixture
def node(site):
    yield site.nodes[0]
    site.wait_for_all()


@pytest.fixture(scope="module")
def slow_site():
    """One node, that stays in each step until the test moves it on."""
    with AnycastSite(1, {**TEST_TIMES, "converge": "10m"}) as site:
        yield site
        site.nodes[0].kill()


def test_a_drain_first_lowers_the_preference_and_resume_undoes_that(slow_site):
    router, node = slow_site.router, slow_site.nodes[0]
    assert node.cli("drain", "--no-wait").stdout.startswith("draining")
    router.wait_for(node, "leaving")
    route = router.routes()[node.host.address]
    assert "(65535,0)" in route["community"] and route["local_pref"] == "0"
    assert node.get("/ready", HEALTH).status == 503
    assert node.members()["a"]["state"] == "active"

    assert node.cli("resume").stdout == "ready\n"
    router.wait_for(node, "announced")
    assert router.counts(node)[1] == 0


def test_a_second_signal_stops_without_waiting_for_routers(slow_site):
    node = slow_site.nodes[0]
    node.signal(signal.SIGTERM)
    slow_site.router.wait_for(node, "leaving")
    assert "stopping" in node.cli("resume").stderr
    node.stop()
    slow_site.router.wait_for(node, "withdrawn")
    node.start()


def test_a_drain_withdraws_leaves_the_cluster_and_waits_for_a_download(site, node):
    body, gate = Seeded(MIB), Gate(at=1000)
    site.origin.serve("/video", body, gate=gate)
    download = node.client().open("/video")
    drain = node.host.spawn(BINARY, "drain", "--control", node.control_path,
                            stdout=subprocess.PIPE, text=True)
    assert "waiting for clients: 1 request(s) running\n" in drain.stdout
    site.router.wait_for(node, "withdrawn")
    wait_until(lambda: site.nodes[1].members()["a"]["state"] == "draining", "the others to hear")
    assert "route withdrawn: the node is draining" in node.cli("status").stdout
    assert drain.poll() is None

    gate.open()
    download.check(body)
    assert drain.stdout.readlines()[-1] == "drained: 0 request(s) running\n"
    assert drain.wait() == 0
    node.cli("resume")


def test_a_stop_withdraws_first_and_the_session_stays_up(site, node):
    updates, withdrawals = site.router.counts(node)
    node.stop()
    assert site.router.state_of(node) == "withdrawn"
    assert site.router.counts(node) == (updates + 1, withdrawals + 1)
    node.start()


def test_a_stopped_announcer_leaves_as_gently(site, node):
    updates, withdrawals = site.router.counts(node)
    node.announcer.stop()
    site.router.wait_for(node, "withdrawn")
    assert site.router.counts(node) == (updates + 1, withdrawals + 1)
    assert node.announcer.route()["reason"] == "the announcer has stopped"
    node.announcer.start()


@pytest.mark.time_limit(180)
def test_a_rolling_restart_of_all_nodes_under_load_fails_no_request(site):
    def download():
        turn = next(turns)
        response = site.get(paths[turn % len(paths)], (SERVICE, SERVICE6)[turn % 2])
        return response.status, response.body == body

    def let_requests_pass():
        count = len(results)
        wait_until(lambda: len(results) > count + 20, "requests")

    body, turns = bytes(Seeded(200 * KIB)), itertools.count()
    paths = [f"/{folder}/segment" for folder in range(9)]
    for path in paths:
        site.origin.serve(path, body)
    assert all(map(xdp_status, site.nodes))
    with site.load(download) as results:
        for node in site.nodes:
            let_requests_pass()
            node.restart()
            site.wait_for_all()
        let_requests_pass()
    assert set(results) == {(200, True)}


def test_an_upgrade_keeps_the_route_and_the_steering(site, node):
    site.origin.serve("/upgrade/*")
    counts, old = site.router.counts(node), xdp_status(node)

    with site.load(lambda: site.get("/upgrade/a").status) as results:
        pids = [upgrade(node)["pid"] for _ in range(2)]
        wait_for_formers(node)
        wait_for_end(pids[0])
        node.write_config(merged(node.config, {"kernel": {"tunnel_port": 7999},
                                               "control": {"group": "no-such-group"}}))
        assert "no-such-group" in node.cli("upgrade").stderr
        node.write_config(node.config)
        node.announcer.wait_for("announced")
        so_far = len(results)
        wait_until(lambda: len(results) > so_far + 50)

    assert set(results) == {200} and site.router.counts(node) == counts
    assert xdp_status(node)["interfaces"] == old["interfaces"]
    os.kill(pids[1], signal.SIGKILL)
    node.wait_for_exit(128 + signal.SIGKILL)
    site.router.wait_for(node, "withdrawn")
    node.start()

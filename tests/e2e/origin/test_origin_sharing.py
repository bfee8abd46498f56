"""Origins that share load, and probes of their health."""
import collections

import pytest

from harness import MIB, Gate, Seeded, wait_until
from harness.fronting import NO_STORE, fronting


@pytest.fixture
def origins(make_origin):
    """Three, which answer every path with their number."""
    servers = [make_origin() for _ in range(3)]
    for number, server in enumerate(servers):
        server.serve("/*", str(number), NO_STORE)
    return servers


def answerers(edge, count, query="", headers=None):
    client = edge.client()
    return [int(client.get(f"/{number}{query}", headers).body) for number in range(count)]


def weighted(origins, *weights):
    return [{"url": origin.url, "weight": weight} for origin, weight in zip(origins, weights)]


def test_weights_give_exact_shares_and_a_weight_of_0_is_a_spare(origins, make_edge):
    edge = make_edge(**fronting(*weighted(origins, 3, 1, 0)))
    assert collections.Counter(answerers(edge, 40)) == {0: 30, 1: 10}
    origins[0].stop()
    assert set(answerers(edge, 12)) == {1}
    origins[1].stop()
    assert set(answerers(edge, 12)) == {2}


def test_a_hash_keeps_each_path_on_one_origin(origins, make_edge):
    edge = make_edge(**fronting(*origins, balance="hash"))
    before = answerers(edge, 60)
    assert set(before) == {0, 1, 2}
    assert answerers(edge, 60, "?token=1") == before
    assert answerers(edge, 60, headers={"Host": "other.test"}) == before

    edge.write_config(fronting(*reversed(origins), balance="hash")["config"])
    assert edge.cli("reload").returncode == 0
    origins[1].stop()
    after = answerers(edge, 60)
    assert all(now == then for now, then in zip(after, before) if then != 1)


def test_a_cut_body_is_finished_by_another_origin_whatever_the_weights(origins, make_edge):
    body = Seeded(2 * MIB)
    origins[0].serve("/film", body).cut_at = MIB
    origins[1].serve("/film", body)
    make_edge(**fronting(*weighted(origins, 256, 0))).get("/film").check(body)


def is_up(edge, origin):
    return edge.metric("ringside_origin_up", {"origin": origin.url})


def test_probes_take_an_origin_out_and_bring_it_back(origins, make_edge):
    pages = [origin.serve("/healthz", headers=NO_STORE) for origin in origins]
    settings = fronting(*origins[:2], balance="weight",
                        health={"path": "/healthz?deep", "interval": "20ms", "timeout": "30s"})
    settings["config"]["zones"]["site"]["hosts"] = ["*.site.test", "localhost"]
    edge = make_edge(**settings)
    probe = origins[0].wait_for_requests(1, "/healthz?deep")[0]
    assert (probe.method, probe.headers["Host"]) == ("GET", "localhost")

    pages[0].status = 500
    edge.wait_for_log(f"origin {origins[0].url} fails its health probes: status 500")
    assert not is_up(edge, origins[0]) and is_up(edge, origins[1])
    assert "health_probe_failed" in edge.cli("status").stdout
    assert set(answerers(edge, 6)) == {1}

    pages[1].status = 404
    edge.wait_for_log(f"origin {origins[1].url} fails its health probes")
    assert set(answerers(edge, 6)) == {0, 1}, "with none well, all are used"

    pages[0].status = 200
    edge.wait_for_log(f"origin {origins[0].url} passes its health probes again")
    assert set(answerers(edge, 6)) == {0}

    # A reload ends the old probes, and starts those of the new origins.
    origins[2].serve("/healthz", gate=Gate())
    edge.write_config(fronting(origins[2], origins[1], health={
        "path": "/healthz", "interval": "20ms", "timeout": "50ms", "status": 404})["config"])
    assert edge.cli("reload").returncode == 0
    edge.wait_for_log(f"origin {origins[2].url} fails its health probes: no answer in time")
    origins[2].wait_for_requests(4, "/healthz")
    asked = origins[0].count()
    wait_until(lambda: answerers(edge, 1) == [1], "the second origin to take over")
    origins[2].wait_for_requests(origins[2].count() + 2)
    assert origins[0].count() == asked

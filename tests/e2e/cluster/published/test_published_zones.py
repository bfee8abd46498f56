"""`ringside zone`: zones that reach every node through etcd."""
import json
import shutil

import pytest
import yaml

from harness import certificate, wait_until

NO_ZONES = {"zones": None}


@pytest.fixture
def apply(scratch):
    def apply(node, **zones):
        (scratch / "zones.yaml").write_text(yaml.safe_dump({"zones": zones}))
        return node.cli("zone", "apply", scratch / "zones.yaml")
    return apply


def zone(cluster, host, **keys):
    return {"hosts": host, "origin": cluster.origin.url, **keys}


def sources(node):
    listed = json.loads(node.cli("zone", "list", "--json").stdout)["zones"]
    return {zone["name"]: zone["source"] for zone in listed}


def wait_for_zones(node, *names):
    wait_until(lambda: set(sources(node)) == set(names), lambda: sources(node))


def test_zones_reach_every_node_until_they_are_removed(make_cluster, apply):
    cluster = make_cluster(2, config=NO_ZONES)
    cluster.origin.serve("/a")
    a, b = cluster.nodes
    assert b.get("/a", host="shop.test").status == 421

    assert apply(a, shop=zone(cluster, "shop.test")).stdout == "published 1 zone\n"
    assert apply(b, blog=zone(cluster, "blog.test")).returncode == 0
    for node in a, b, cluster.add_node():
        wait_for_zones(node, "shop", "blog")
        assert node.get("/a", host="shop.test").body == b"hello"

    assert b.cli("zone", "remove", "shop").returncode == 0
    wait_for_zones(a, "blog")
    assert a.get("/a", host="shop.test").status == 421
    assert 'no zone "shop" is published' in b.cli("zone", "remove", "shop").stderr


def test_a_node_without_zones_has_metrics_and_a_status(make_cluster):
    node = make_cluster(1, config=NO_ZONES)["a"]

    assert "\nringside_cluster_members 1\n" in node.control("GET", "/v1/metrics").text
    assert json.loads(node.cli("status", "--json").stdout)["zones"] == []
    assert node.cli("status").returncode == 0


def test_certificates_and_secrets_travel_and_outlive_etcd(make_cluster, apply, scratch):
    cluster = make_cluster(1, config={**NO_ZONES, "user": "nobody"})
    cluster.origin.serve("/a")
    a = cluster["a"]
    files = scratch / "files"
    files.mkdir()
    for source, name in zip(certificate("shop.test"), ["chain", "key"]):
        shutil.copy(source, files / name)
    (files / "secret").write_text("open sesame\n")
    result = apply(a, shop=zone(cluster, "shop.test",
                                certificates={"chain": "files/chain", "key": "files/key"},
                                request_headers={"set": {"X-Secret": {"file": "files/secret"}}}))
    assert result.returncode == 0, result.stderr
    shutil.rmtree(files)
    assert a.cli("reload").returncode == 0
    assert sources(a) == {"shop": "cluster"}

    cluster.etcd.kill()
    a.restart()

    assert a.get("/a", protocol="tls", host="shop.test", server_name="shop.test").status == 200
    assert cluster.origin.seen()[0].headers["X-Secret"] == "open sesame"
    assert (a.folder / "store.state/zones.json").stat().st_mode & 0o777 == 0o600
    assert "etcd at https://" in apply(a, blog=zone(cluster, "blog.test")).stderr


def test_an_etcd_that_lost_the_zones_takes_no_site_off_the_air(make_cluster, apply):
    cluster = make_cluster(1, config=NO_ZONES)
    a = cluster["a"]
    apply(a, shop=zone(cluster, "shop.test"))

    cluster.etcd.delete(f"{cluster.prefix}zones/")

    a.wait_for_metric("ringside_cluster_zones_stale")
    assert sources(a) == {"shop": "cluster"}
    apply(a, shop=zone(cluster, "shop.test"))
    assert a.metric("ringside_cluster_zones_stale") == 0


def test_a_wrong_zone_is_refused_and_nothing_is_published(make_cluster, apply):
    cluster = make_cluster(1)
    a = cluster["a"]
    apply(a, shop=zone(cluster, "shop.test"))
    revisions = cluster.etcd.entries(f"{cluster.prefix}zones/")

    for zones, complaint in [
        ({"blog": zone(cluster, "blog.test", orign="x")}, 'zones.yaml:5: zone "blog": unknown key'),
        ({"blog": zone(cluster, "shop.test")}, 'claims the host "shop.test"'),
        ({"blog": zone(cluster, "*")}, 'which zone "site" on line'),
        ({f"z{i}": zone(cluster, f"z{i}.test") for i in range(128)}, "at most 127 zones"),
        ({}, 'must have "zones", and no other key'),
    ]:
        result = apply(a, **zones)
        assert result.returncode == 1 and complaint in result.stderr
    assert "no other key" in a.cli("zone", "apply", a.config_path).stderr
    local_file = {"set": {"X-Secret": {"file": str(a.config_path)}}}
    for record, complaint in [
        ({"version": 1, "settings": zone(cluster, "x.test", request_headers=local_file)},
         "did not come with it"),
        ({"version": 2}, "newer Ringside"),
        ({"version": 1, "settings": [[1]]}, "expected keys"),
    ]:
        response = a.control("POST", "/v1/zones", {"zones": {"x": record}})
        assert response.status == 422 and complaint in response.text
    assert cluster.etcd.entries(f"{cluster.prefix}zones/") == revisions


def test_a_zone_with_countries_needs_the_database_of_each_node_and_not_the_publishers(
        make_cluster, apply):
    cluster = make_cluster(1)
    a = cluster["a"]

    result = apply(a, films=zone(cluster, "films.test", access=[{"countries": "DE"}]))

    assert result.returncode == 0, result.stderr
    a.wait_for_metric("ringside_cluster_zones_stale")
    assert "country_database" in a.cli("status").stdout


def test_a_nodes_file_overrides_by_name_and_holds_back_a_clash_of_hosts(make_cluster, apply):
    cluster = make_cluster(1, config=NO_ZONES)
    a = cluster["a"]
    b = cluster.add_node(config={"zones": {"shop": zone(cluster, "local.test")}})

    apply(a, shop=zone(cluster, "shop.test"), blog=zone(cluster, "blog.test"))
    wait_for_zones(b, "shop", "blog")
    assert sources(b) == {"shop": "file", "blog": "cluster"}

    apply(a, news=zone(cluster, "local.test"))
    b.wait_for_metric("ringside_cluster_zones_stale")
    assert 'claims the host "local.test"' in b.cli("status").stdout
    assert set(sources(b)) == {"shop", "blog"}

    del b.config["zones"]
    b.sighup(b.config)
    wait_for_zones(b, "shop", "blog", "news")

"""Nodes of a release and of today, in one cluster and in tiers."""
import shutil

import pytest
import yaml

from harness import KIB, MIB, PROTOCOLS, Seeded, certificate, free_port, wait_until
from harness.cluster import merged
from harness.tiers import (cache, following, gaps, publish, purge, serving_feed, try_purge,
                           wait_for_peers_word, wait_for_seats, wait_for_standing)
from harness.xdp import bpf_file_system
from versions import command, switch

pytestmark = pytest.mark.time_limit(120)

PATIENT = {"cluster": {"peer_timeout": "30s", "lease": "30s", "hot_rate": 0}}


@pytest.fixture(scope="module")
def mixed(lab, binaries):
    """The node a runs the first binary, and b the second. Both have sockmap."""
    with bpf_file_system() as pins, lab.cluster(nodes=0, config=PATIENT) as cluster:
        for name, binary in zip("ab", binaries):
            # An idle connection of the other node's sockmap can hold a stop for the whole timeout.
            cluster.add_node(name, {"kernel": {"sockmap": True, "pin_directory": pins / name},
                                    "shutdown_timeout": "1s"}, binary=binary)
        yield cluster


def test_both_versions_agree_on_owners(mixed):
    a, b = mixed.nodes
    owners = [a.owners(f"/{number}/file") for number in range(100)]
    assert owners == [b.owners(f"/{number}/file") for number in range(100)]
    assert {first for first, _ in owners} == {"a", "b"}


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_request_is_relayed_to_an_owner_of_the_other_version(mixed, protocol):
    entry, owner = mixed.nodes
    path, body = mixed.path_owned_by(owner), Seeded(3 * MIB)
    mixed.origin.serve(path, body)
    client = entry.client(protocol)
    client.get(path).check(body)

    assert owner.get(path, protocol=protocol).hit
    part = client.get(path, {"Range": "bytes=5-9"})
    assert part.hit and part.body == body[5:10] and "Ringside-Peer" not in part.headers
    assert client.head(path).headers["Content-Length"] == str(len(body))
    assert client.get(path, {"If-None-Match": '"v1"'}).status == 304
    request, = mixed.origin.seen(path)
    assert mixed.lab.outside.address in request.headers["X-Forwarded-For"]
    assert entry.metric("ringside_disk_records") == 0


def test_the_kernel_relays_to_an_owner_of_the_other_version(mixed):
    def ask():
        assert client.get(path).check(body)
        return entry.metric("ringside_sockmap_segments_total", {"reason": "response"})

    entry, owner = mixed.nodes
    path, body = mixed.path_owned_by(owner), Seeded(KIB)
    mixed.origin.serve(path, body)
    client, before = entry.client(), entry.metric("ringside_sockmap_segments_total",
                                                  {"reason": "response"})
    wait_until(lambda: ask() >= before + 20, "the kernel to pass responses")
    assert mixed.origin.count(path) == 1


@pytest.mark.parametrize("kind", ["url", "prefix", "tag", "zone"])
@pytest.mark.parametrize("soft", [False, True], ids=["hard", "soft"])
def test_a_purge_reaches_an_owner_of_the_other_version(mixed, kind, soft):
    entry, owner = mixed.nodes
    path = mixed.path_owned_by(owner)
    publish(mixed.origin, path, "old", {"Surrogate-Key": "news"})
    cache(path, entry)
    publish(mixed.origin, path, "new")
    subject = {"url": f"http://localhost{path}", "prefix": f"http://localhost{path[:-2]}",
               "tag": "news", "zone": "site"}[kind]

    answer = entry.control("POST", "/v1/purge", {kind: subject, "soft": soft, "wait": True}).json()

    assert sorted(answer["applied"]) == ["a", "b"]
    assert owner.get(path).text == entry.get(path).text == "new"
    assert ("If-None-Match" in mixed.origin.seen(path)[-1].headers) == soft
    assert gaps(entry) == gaps(owner) == 0


def test_a_release_completes_no_purge_past_a_seat_and_none_is_kept_beside_it(lab, release):
    brief = {"cluster": {"lease": "2s", "etcd": {"timeout": "500ms"}}}
    with lab.cluster(nodes=1, zone={"sharding": "local"}, config=brief) as cluster:
        new, = cluster.nodes
        publish(cluster.origin, "/a", "old")
        cache("/a", new)
        publish(cluster.origin, "/a", "new")
        wait_for_seats(cluster)
        new.host.cut_off(*lab.etcd.hosts)
        wait_for_peers_word(new)
        old = cluster.add_node(binary=release.binary, wait=False)
        cluster.wait_for_members([old])

        assert "not yet applied by: *a" in try_purge(old, "/a", wait=True, timeout=1).text
        assert new.get("/a").text == "old"

        new.host.heal()
        purge(old, "/a", wait=True, timeout=30)
        assert new.get("/a").text == "new"
        assert "since b runs an older release" in new.cli("status").stdout
        assert not lab.etcd.entries(f"{cluster.prefix}members/*")


def test_a_cluster_changes_version_node_by_node_and_keeps_its_cache(lab, binaries):
    def read_all(text_of):
        for node in cluster.nodes:
            assert {path: node.get(path).text for path in paths} == text_of

    before, after = binaries
    with lab.cluster(nodes=2, config=PATIENT, binary=before) as cluster:
        paths = [cluster.path_owned_by(node) for node in cluster.nodes for _ in range(3)]
        texts = dict.fromkeys(paths, "old")
        for path in paths:
            publish(cluster.origin, path, "old")
        read_all(texts)
        for node, other, path in zip(cluster.nodes, cluster.nodes[::-1], paths[::3]):
            # It misses a purge of what it owns, which the other version then reads from etcd.
            node.stop()
            texts[path] = "new"
            publish(cluster.origin, path, "new")
            purge(other, path)
            node.binary = after
            wait_for_standing("current", node.start())
            cluster.wait_for_members()
            read_all(texts)
        assert cluster.origin.count() == len(paths) + 2


def test_published_zones_are_read_from_etcd_and_from_the_state_directory(lab, binaries, scratch):
    def check(node):
        response = node.get("/a", protocol="tls", host="shop.test", server_name="shop.test")
        assert response.text == "hello" and response.headers["X-Secret"] == "open sesame"

    publisher, reader = binaries
    with lab.cluster(nodes=1, config={**PATIENT, "zones": None}, binary=publisher) as cluster:
        a = cluster["a"]
        cluster.origin.serve("/a")
        for source, name in zip(certificate("shop.test"), ["chain", "key"]):
            shutil.copy(source, scratch / name)
        (scratch / "secret").write_text("open sesame\n")
        (scratch / "zones.yaml").write_text(yaml.safe_dump({"zones": {"shop": {
            "hosts": "shop.test", "origin": cluster.origin.url, "sharding": "local",
            "certificates": {"chain": "chain", "key": "key"},
            "response_headers": {"set": {"X-Secret": {"file": "secret"}}}}}}))
        command(a, "zone", "apply", scratch / "zones.yaml")
        for name in "chain", "key", "secret":
            (scratch / name).unlink()
        check(a)

        b = cluster.add_node(binary=reader)
        wait_until(lambda: "shop" in command(b, "zone", "list"))
        check(b)
        b.stop()

        a.stop()
        a.host.cut_off(*lab.etcd.hosts)
        a.binary = reader
        assert "shop" in command(a.start(), "zone", "list")
        a.host.heal()
        wait_for_standing("current", a)
        asked = cluster.origin.count()
        check(a)
        assert cluster.origin.count() == asked


def test_purges_cross_tiers_of_both_versions(make_edge, origin, binaries):
    def add(name, url, config, binary):
        zones = {"zones": {"site": {"hosts": "localhost", "origin": url}}, "purge": {"name": name}}
        return make_edge(config=merged(config, zones), store="32M", binary=binary)

    admin = f"127.0.0.1:{free_port()}"
    parent = add("parent", origin.url, serving_feed(admin), binaries[0])
    child = add("child", parent.url(""), following(admin), binaries[1])
    origin.serve("/kept")
    publish(origin, "/a", "first")
    for path in "/a", "/kept":
        cache(path, child)

    for text, node in ("from above", parent), ("from below", child):
        publish(origin, "/a", text)
        assert purge(node, "/a", wait=True)["applied"] == ["parent", "child"]
        assert cache("/a", child, parent).text == child.get("/a").text == text

    # The child's position in the log outlives its change of version.
    wait_for_standing("current", switch(child, binaries[0]))
    assert child.get("/kept").hit and gaps(child) == 0 and origin.count("/kept") == 1

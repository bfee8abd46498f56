"""PURGE, as content management plugins send it."""
import json

import pytest

PATHS = ["/blog/one", "/blog/two", "/shop/one"]


@pytest.fixture
def edge(origin, make_edge):
    """Has PATHS cached, each tagged with its parts, and takes purges from 127.0.0.1 alone."""
    edge = make_edge(config={"zones": {"site": {
        "hosts": "*", "origin": origin.url, "purge_from": "127.0.0.1"}}})
    for path in PATHS:
        origin.serve(path, path, {"Surrogate-Key": path.replace("/", " ").strip()})
        edge.get(path)
    return edge


def cached(edge):
    return [path for path in PATHS if edge.get(path).hit]


@pytest.mark.parametrize("target, headers, left", [
    ("/blog/one", {}, PATHS[1:]),
    ("/shop/../blog/one", {}, PATHS[1:]),
    ("/blog/*", {}, PATHS[2:]),
    ("/blog/.*", {"X-Purge-Method": "regex"}, PATHS[2:]),
    ("/.*", {"X-Purge-Method": "regex"}, []),
    ("/", {"Surrogate-Key": "two  shop"}, PATHS[:1]),
    ("/", {"Cache-Tag": "absent, one"}, PATHS[1:2]),
])
def test_a_purge_removes_what_it_names(edge, target, headers, left):
    assert edge.request("PURGE", target, headers).status == 200
    assert cached(edge) == left


def test_a_purge_covers_both_schemes_and_any_port(edge):
    edge.get("/blog/one", protocol="tls")
    assert edge.request("PURGE", "/blog/one", host="localhost:8080").status == 200
    assert not edge.get("/blog/one").hit and not edge.get("/blog/one", protocol="tls").hit


def test_a_soft_purge_leads_to_revalidation(origin, edge):
    assert edge.request("PURGE", "/blog/one", {"Soft-Purge": "1"}).status == 200
    assert edge.get("/blog/one").text == "/blog/one"
    assert origin.wait_for_requests(2, "/blog/one")[1].headers["If-None-Match"] == '"v1"'


def test_each_rule_is_audited(edge):
    assert edge.request("PURGE", "/", {"Cache-Tag": "one, two", "Soft-Purge": "1"}).status == 200
    edge.wait_for_log('audit: .*"two"')
    records = [json.loads(line.partition("audit: ")[2]) for line in edge.log if "audit: " in line]
    assert [(r["from"], r["action"], r["status"], r["zone"], r["kind"], r["subject"])
            for r in records] == [("127.0.0.1", "purge-method", 200, "site", "soft-tag", tag)
                                  for tag in ("one", "two")]


def test_other_addresses_may_not_purge(origin, edge):
    assert edge.request("PURGE", "/blog/one", source="127.0.0.2").status == 403
    assert cached(edge) == PATHS and origin.count() == len(PATHS)


def test_what_cannot_be_done_is_refused_whole(edge):
    for target, headers in [
        ("/blog/(one)+.*", {"X-Purge-Method": "regex"}),
        ("/", {"Cache-Tag": ","}),
        ("/", {"Surrogate-Key": "blog " * 4097}),
    ]:
        assert edge.request("PURGE", target, headers).status == 400
    assert cached(edge) == PATHS


def test_a_purge_outlives_a_crash(edge):
    edge.restart()
    assert edge.request("PURGE", "/blog/one").status == 200
    edge.kill()
    assert cached(edge.start()) == PATHS[1:]


def test_clients_may_leave_while_their_purges_are_journalled(edge):
    for _ in range(20):
        edge.client().start("/absent", method="PURGE").close()
    assert edge.request("PURGE", "/blog/one").status == 200
    assert cached(edge) == PATHS[1:]

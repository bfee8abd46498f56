"""Header values that are built from variables, and countries from a real MaxMind database."""
import re
import subprocess

import pytest

from harness import MIB, Gate, Seeded

WRITER = """
use MaxMind::DB::Writer::Tree;
my $tree = MaxMind::DB::Writer::Tree->new(
    ip_version => 6, record_size => 24, database_type => 'Test-Country', languages => ['en'],
    description => {en => 'Test'}, remove_reserved_networks => 0,
    map_key_type_callback => sub { $_[0] eq 'country' ? 'map' : 'utf8_string' });
$tree->insert_network('::192.0.2.0/120', {country => {iso_code => $ARGV[1]}});
$tree->insert_network('2001:db8::/32', {country => {iso_code => 'FR'}});
$tree->insert_network('::198.51.100.0/120', {country_code => 'NO'});
open my $file, '>:raw', $ARGV[0] or die;
$tree->write_tree($file);
"""
GERMAN, FRENCH, NORWEGIAN, UNKNOWN = ({"X-Forwarded-For": address} for address in (
    "192.0.2.7", "2001:db8::7", "198.51.100.7", "203.0.113.7"))


def variable(name):
    return {"variable": name}


def write_database(file, country="DE"):
    subprocess.run(["/usr/bin/perl", "-e", WRITER, file, country], check=True)


@pytest.fixture
def node(scratch):
    write_database(scratch / "countries.mmdb")
    return {"country_database": str(scratch / "countries.mmdb"), "trusted_proxies": "127.0.0.1"}


def test_each_variable_and_that_plain_text_stays_literal(zone, origin, count, node):
    count()
    values = {"X-Real-IP": variable("client"), "X-Country": variable("country"),
              "X-Site": [variable("scheme"), "://", variable("host")],
              "X-Id": variable("request_id"), "X-Plain": "$remote_addr {variable: client}"}
    edge = zone(node, request_headers={"set": values},
                response_headers={"set": {**values, "X-Cache": variable("outcome")}})

    first = edge.get("/", {**GERMAN, "X-Real-IP": "forged", "Host": "a.test:1"}, protocol="tls")
    seen = origin.seen()[0].headers
    assert [seen[name] for name in values] == [first.headers[name] for name in values]
    assert [seen[name] for name in values if name != "X-Id"] == [
        "192.0.2.7", "DE", "https://a.test", "$remote_addr {variable: client}"]
    assert re.fullmatch("[0-9a-f]{32}", seen["X-Id"])

    second = edge.get("/", {**FRENCH, "Host": "a.test:1"}, protocol="tls")
    assert (first.headers["X-Cache"], second.headers["X-Cache"]) == ("miss", "hit")
    assert (second.headers["X-Real-IP"], second.headers["X-Country"]) == ("2001:db8::7", "FR")
    assert second.headers["X-Id"] != seen["X-Id"]


def test_an_origin_can_vary_on_a_variable(zone, origin, node):
    origin.route("/", lambda request: request.respond(
        200, {"Cache-Control": "max-age=60", "Vary": "X-Country"}, request.headers["X-Country"]))
    edge = zone(node, request_headers={"set": {"X-Country": variable("country")}})
    for _ in "ab":
        assert [edge.get("/", {**client, "X-Country": "US"}).text for client in (
            GERMAN, FRENCH, NORWEGIAN, UNKNOWN)] == ["DE", "FR", "NO", "ZZ"]
    assert origin.count() == 4


def test_countries_in_routes_and_access_rules(zone, count, node):
    count()
    edge = zone(node, routes=[{"paths": "/", "when": {"countries": ["de", "NO"]}, "respond": 451}],
                access=[{"paths": "/only", "countries": "FR"},
                        {"paths": "/not", "deny_countries": ["FR", "ZZ"]}])
    assert {target: [edge.get(target, client).status for client in (
        GERMAN, FRENCH, NORWEGIAN, UNKNOWN)] for target in ("/", "/only", "/not")} == {
        "/": [451, 200, 451, 200], "/only": [403, 200, 403, 403], "/not": [200, 403, 200, 403]}


def test_the_database_changes_at_a_reload_and_a_broken_one_does_no_harm(zone, node, scratch):
    edge = zone(node, routes=[{"respond": {"redirect": ["/", variable("country")]}}])
    (scratch / "countries.mmdb").write_bytes(b"not a database")
    refusal = edge.control("POST", "/v1/reload")
    assert refusal.status == 422 and "as an .mmdb database" in refusal.text
    assert edge.get("/", GERMAN).headers["Location"] == "/DE"

    write_database(scratch / "countries.mmdb", "AT")
    assert edge.control("POST", "/v1/reload").status == 200
    assert edge.get("/", GERMAN).headers["Location"] == "/AT"


def test_a_fetch_that_outlives_its_client_keeps_its_variables(zone, origin):
    body, gate = Seeded(MIB), Gate(at=1000)
    origin.serve("/file", body, gate=gate).cut_at = 2000
    edge = zone(request_headers={"set": {"X-Real-IP": {"variable": "client"},
                                         "X-Id": {"variable": "request_id"}}})
    assert edge.get("/file", {"If-None-Match": "*"}).status == 304
    edge.wait_for_metric("ringside_requests_total")
    reader = edge.client().open("/file")
    gate.open()
    reader.check(body, may_be_cut=True)
    first, second = (seen.headers for seen in origin.seen()[:2])
    assert (second["X-Real-IP"], second["X-Id"]) == ("127.0.0.1", first["X-Id"])

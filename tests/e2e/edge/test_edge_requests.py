"""A request's way through the edge: the basic story, forwarded fields, loops and local answers."""
import re

import pytest

from harness import Gate, concurrently, free_port


def test_a_miss_is_followed_by_hits(origin, client):
    origin.serve("/a", b"hello", {"Cache-Control": "max-age=600", "Age": "50"})
    miss, hit = client.get("/a"), client.get("/a")
    assert miss.cache_status["fwd"] == "uri-miss" and miss.cache_status["stored"]
    assert hit.hit and (miss.body, hit.body) == (b"hello", b"hello")
    assert int(hit.headers["Age"]) >= 50
    assert int(hit.headers["Age"]) + hit.cache_status["ttl"] in (599, 600)
    assert origin.count("/a") == 1


@pytest.mark.tsan
def test_all_workers_share_the_cache(origin, make_edge):
    edge = make_edge(origin, workers=4)
    origin.serve("/a")
    edge.get("/a")
    assert all(concurrently(lambda _: edge.get("/a").hit, 32))
    assert origin.count("/a") == 1


def test_other_methods_pass_through_with_their_bodies(origin, client):
    origin.route("/echo", lambda asked: asked.respond(200, body=asked.method.encode() + asked.body))
    for method in ("POST", "PUT", "PATCH", "DELETE", "OPTIONS"):
        assert client.request(method, "/echo", body=b" data").text == f"{method} data"


def test_the_origin_learns_who_asked_and_how(origin, edge, protocol):
    edge.get("/a", protocol=protocol, host="Shop.Example:8443", source="127.0.0.7")
    told = origin.seen("/a")[0].headers
    assert told["X-Forwarded-For"] == "127.0.0.7"
    assert told["X-Forwarded-Proto"] == ("http" if protocol == "http1" else "https")
    assert told["X-Forwarded-Host"] == "shop.example:8443"
    assert told["Via"] == f"{'2' if protocol == 'h2' else '1.1'} {told['CDN-Loop']}"
    assert re.fullmatch(r"ringside-[0-9a-f]{16}", told["CDN-Loop"])
    assert told["Surrogate-Capability"] == 'ringside="Surrogate/1.0"'


def test_a_clients_own_forwarded_fields_never_reach_the_origin(origin, edge):
    names = ["Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "x-forwarded-proto",
             "X-Forwarded-Port", "X_Forwarded_Host", "X-Real-IP", "X-Original-URL",
             "X-Rewrite-URL", "Surrogate-Capability"]
    edge.get("/a", {**dict.fromkeys(names, "claimed"), "X-Other": "kept"})
    told = origin.seen("/a")[0].headers
    assert "claimed" not in repr(told) and told["X-Other"] == "kept"


def test_a_port_in_host_cannot_leak_into_another_clients_response(origin, edge):
    origin.route("/page", lambda asked: asked.respond(
        200, {"Cache-Control": "max-age=600"}, asked.headers["X-Forwarded-Host"]))
    edge.get("/page", host="shop.example:1")
    assert edge.get("/page", host="shop.example").text == "shop.example"


def test_a_response_that_varies_by_address_is_not_shared(origin, edge):
    origin.route("/where", lambda asked: asked.respond(
        200, {"Cache-Control": "max-age=600", "Vary": "X-Forwarded-For"},
        asked.headers["X-Forwarded-For"]))
    for address in ("127.0.0.2", "127.0.0.3"):
        assert edge.get("/where", source=address).text == address


def test_an_edge_that_is_its_own_origin_reports_a_loop(make_edge):
    address = f"127.0.0.1:{free_port()}"
    response = make_edge(f"http://{address}", listen=address).get("/a")
    assert response.status == 508
    assert "proxy_loop_detected" in response.headers["Cache-Status"]


@pytest.mark.parametrize("field", ["Via", "CDN-Loop"])
def test_either_field_reveals_a_loop(origin, edge, field):
    edge.get("/first")
    assert edge.get("/a", {field: "other, " + origin.seen()[0].headers[field]}).status == 508


def test_edges_can_be_chained(origin, make_edge):
    origin.serve("/a", b"hello", {"Surrogate-Key": "news"})
    parent = make_edge(origin)
    response = make_edge(parent.url()).get("/a")
    assert response.body == b"hello"
    assert response.headers["Cache-Status"].count("Ringside") == 2
    assert len(set(origin.seen("/a")[0].headers["CDN-Loop"].split(", "))) == 2


def test_zones_are_chosen_by_host_and_others_get_421(make_origin, make_edge):
    origins = {name: make_origin() for name in ("one", "two")}
    edge = make_edge(config={"zones": {
        name: {"hosts": f"{name}.example", "origin": origins[name].url} for name in origins}})
    for name in origins:
        origins[name].serve("/a", name)
        assert edge.get("/a", host=f"{name}.example").text == name
    response = edge.get("/a", host="three.example")
    assert (response.status, response.cache_status) == (421, {"detail": "unknown-host"})
    assert edge.metric("ringside_misdirected_requests_total") == 1


def test_the_edge_answers_for_itself_what_must_not_be_forwarded(origin, edge):
    for method, target, headers, status in [
        ("OPTIONS", "*", {}, 204),
        ("OPTIONS", "/a", {"Max-Forwards": "0"}, 204),
        ("TRACE", "/a", {}, 405),
    ]:
        response = edge.request(method, target, headers)
        assert response.status == status and "GET" in response.headers["Allow"]
        assert "detail" in response.cache_status
    assert edge.request("CONNECT", origin.authority).status in (405, 501)
    assert edge.get("*").status == 400
    assert origin.connections == 0


def test_max_forwards_counts_down_for_options_only(origin, edge):
    edge.request("OPTIONS", "/a", {"Max-Forwards": "3"})
    edge.get("/a", {"Max-Forwards": "0"})
    assert [asked.headers["Max-Forwards"] for asked in origin.seen()] == ["2", "0"]


def test_a_client_that_leaves_before_the_head_harms_nobody(origin, edge):
    gate = Gate()
    origin.serve("/slow", b"hello", gate=gate)
    leaver = edge.client().start("/slow")
    gate.wait_reached()
    leaver.close()
    gate.open()
    assert edge.get("/slow").body == b"hello"

"""What a zone's settings do to traffic."""
import ssl

import pytest

from harness import certificate
from harness.bucket import expected_signature


@pytest.fixture
def zone(make_edge, origin):
    """Starts an edge whose one zone, for localhost, has the given settings."""
    return lambda **settings: make_edge(config={"zones": {"site": {
        "hosts": "localhost", "origin": origin.url, **settings}}})


def test_each_host_reaches_its_own_zone_and_others_get_421(make_edge, make_origin, protocol):
    shop, blog = make_origin(), make_origin()
    shop.serve("/", "shop")
    blog.serve("/", "blog")
    client = make_edge(config={"zones": {
        "shop": {"hosts": "Shop.Example.com", "origin": shop.url},
        "blog": {"hosts": "*.example.com", "origin": blog.url},
    }}).client(protocol)

    assert client.get("/", {"Host": "SHOP.example.com:8080"}).text == "shop"
    assert client.get("/", {"Host": "a.b.example.com"}).text == "blog"
    assert client.get("/", {"Host": "example.com"}).status == 421
    assert (shop.count(), blog.count()) == (1, 1)


def test_the_certificate_follows_the_server_name(make_edge, origin):
    def zone_for(host):
        chain, key = certificate(host)
        return {"hosts": host, "origin": origin.url, "certificates": {"chain": chain, "key": key}}
    origin.serve("/")
    edge = make_edge(config={"zones": {"a": zone_for("a.test"), "b": zone_for("*.b.test")}})

    for name in "a.test", "www.b.test":
        assert edge.get("/", protocol="tls", host=name, server_name=name).status == 200
    assert edge.get("/", protocol="tls", host="a.test", server_name="localhost").status == 200
    with pytest.raises(ssl.SSLCertVerificationError):
        edge.get("/", protocol="tls", server_name="c.test")


def test_the_origin_gets_the_host_and_path_that_the_zone_names(zone, origin):
    origin.serve("/site/a")
    edge = zone(origin={"urls": f"{origin.url}/site", "host": "inner.test"})

    assert edge.get("/x/../%61").status == 200
    assert edge.get("/a").hit
    assert edge.get("/..%2fsecret").status == 400
    assert [(seen.target, seen.headers["Host"]) for seen in origin.seen()] == [
        ("/site/a", "inner.test")]


@pytest.mark.parametrize("rule, same, other", [
    ({"query": "none"}, "/a?v=2", "/b"),
    ({"sort": True}, "/a?v=1&w=2&utm=x", "/a?v=1&w=2"),
    ({"parameters": ["v", "w"]}, "/a?v=1&w=2", "/a?v=2&w=2"),
])
def test_the_key_rule_decides_which_targets_share_an_object(zone, origin, rule, same, other):
    origin.serve("/*")
    edge = zone(cache_key=rule)

    edge.get("/a?w=2&utm=x&v=1")

    assert edge.get(same).hit
    assert not edge.get(other).hit
    assert origin.seen()[0].query == "w=2&utm=x&v=1"


def test_ttl_rules_replace_lifetimes_but_leave_private_content_alone(zone, origin):
    origin.serve("/static/a", headers={"Cache-Control": "max-age=0"})
    origin.serve("/static/mine", headers={"Cache-Control": "private"})
    origin.serve("/gone", headers={"Cache-Control": None}, status=410)
    origin.serve("/missing", headers={"Cache-Control": None}, status=404)
    edge = zone(ttl=[{"paths": "/static/*", "ttl": "2h"}, {"status": 410, "ttl": "1d"}],
                negative_ttl="10m")

    for path, lifetime in ("/static/a", 7200), ("/gone", 86400), ("/missing", 600):
        edge.get(path)
        assert lifetime - 60 < edge.get(path).cache_status["ttl"] <= lifetime
    edge.get("/static/mine")
    assert not edge.get("/static/mine").hit


@pytest.mark.parametrize("grace, status", [("1h", 200), ("10s", 502)])
def test_grace_bounds_stale_content_while_the_origin_is_down(zone, origin, grace, status):
    origin.serve("/a", headers={"Cache-Control": "max-age=60", "Age": "100"})
    edge = zone(grace=grace)
    edge.get("/a")

    origin.stop()

    assert edge.get("/a").status == status


@pytest.mark.parametrize("setting", [True, False])
def test_compression_and_client_directives_can_be_turned_off(zone, origin, setting):
    origin.serve("/a", "text " * 1000, {"Content-Type": "text/plain"})
    client = zone(compress=setting, ignore_client_cache_control=setting).client()
    client.get("/a", {"Accept-Encoding": "gzip"})

    response = client.get("/a", {"Accept-Encoding": "gzip", "Cache-Control": "no-cache"})

    assert response.hit == setting
    assert ("Content-Encoding" in response.headers) == setting


def test_header_rules_apply_toward_the_origin_and_to_hits(zone, origin):
    origin.serve("/a", headers={"Server": "secret/1.0", "X-Frame-Options": "ALLOW"})
    edge = zone(
        request_headers={"remove": ["X-Debug", "Authorization"], "set": {"X-Key": "ours"}},
        response_headers={"remove": "Server", "set": {"X-Frame-Options": "DENY"},
                          "add": {"X-Edge": "1"}})
    asked = {"X-Debug": "1", "X-Key": "theirs", "Authorization": "Basic eA=="}

    responses = [edge.get("/a", asked), edge.get("/a", asked)]

    [seen] = origin.seen()
    assert [seen.headers.get(name) for name in asked] == [None, "ours", None]
    for response in responses:
        assert [response.headers.get(name) for name in ("Server", "X-Frame-Options", "X-Edge")] == [
            None, "DENY", "1"]


def test_one_object_serves_each_cors_origin_its_own_answer(zone, origin):
    origin.serve("/font")
    edge = zone(cors={"origins": ["https://a.test", "https://b.test"], "expose": "ETag"})

    for site, allowed in ("a", "https://a.test"), ("b", "https://b.test"), ("c", None):
        response = edge.get("/font", {"Origin": f"https://{site}.test"})
        assert response.headers.get("Access-Control-Allow-Origin") == allowed
        assert response.headers.get("Access-Control-Expose-Headers") == (allowed and "ETag")
        assert "Origin" in response.headers["Vary"]
    assert origin.count() == 1


def test_a_preflight_needs_no_token_and_a_refusal_is_readable(zone, origin, protocol):
    client = zone(cors={"origins": "*", "headers": "*"},
                  access={"jwt": {"algorithm": "HS256", "secrets": "s" * 32}}).client(protocol)

    preflight = client.request("OPTIONS", "/a", {
        "Origin": "https://a.test", "Access-Control-Request-Method": "GET",
        "Access-Control-Request-Headers": "authorization"})
    refusal = client.get("/a", {"Origin": "https://a.test"})

    assert preflight.status == 204
    assert preflight.headers["Access-Control-Allow-Headers"] == "authorization"
    assert (refusal.status, refusal.headers["Access-Control-Allow-Origin"]) == (401, "*")
    assert origin.count() == 0


def test_stripping_cookies_lets_assets_be_stored(zone, origin):
    origin.serve("/*", headers={"Set-Cookie": "session=2"})
    edge = zone(cookies={"strip_request": True, "strip_response": True, "paths": "/assets/*"})

    first, second, page = (edge.get(path, {"Cookie": "session=1"})
                           for path in ("/assets/a", "/assets/a", "/page"))

    assert second.hit
    assert "Set-Cookie" not in first.headers and "Set-Cookie" not in second.headers
    assert page.headers["Set-Cookie"] == "session=2"
    assert [seen.headers.get("Cookie") for seen in origin.seen()] == [None, "session=1"]


@pytest.mark.parametrize("port, authority", [(443, "localhost"), (8443, "localhost:8443")])
def test_plain_requests_are_redirected_to_https(zone, origin, port, authority):
    origin.serve("/a")
    edge = zone(https_redirect=True, https_port=port)
    assert edge.get("/a?b=1", protocol="tls").status == 200

    response = edge.get("/a?b=1", {"Host": "localhost:8080"})

    assert (response.status, response.headers["Location"]) == (301, f"https://{authority}/a?b=1")
    assert edge.request("POST", "/a", body="x").status == 308


def test_placement_decides_which_store_has_an_object(make_edge, origin, scratch):
    origin.serve("/*")
    edge = make_edge(store=None, config={
        "stores": ["ram:64M", {"path": scratch / "disk", "size": "64M", "tier": "hdd"}],
        "zones": {"site": {"hosts": "localhost", "origin": origin.url, "placement": [
            {"paths": "/live/*", "tier": "ram"}, {"tier": "hdd"}]}}})
    edge.get("/live/a")
    edge.get("/archive/a")

    edge.restart()

    assert edge.get("/archive/a").hit
    assert not edge.get("/live/a").hit


@pytest.fixture
def bucket(zone, origin):
    return zone(origin=f"{origin.url}/media", s3={
        "bucket": "media", "region": "eu-west-1", "access_key": "AKID", "secret_key": "hunter2",
        "session_token": "temporary"})


def test_a_private_bucket_is_read_with_our_signature(bucket, origin):
    origin.serve("/media/a%20b%2Bc.mp4", "0123456789")

    response = bucket.get("/a%20b+c.mp4?acl", {"Range": "bytes=2-4", "X-Amz-Request-Payer": "x"})

    assert response.text == "234"
    assert bucket.get("/a%20b+c.mp4").hit
    [seen] = origin.seen()
    assert seen.headers["Authorization"].endswith(expected_signature(seen, "hunter2"))
    assert (seen.query, seen.headers["Host"]) == ("", origin.authority)
    assert seen.headers["x-amz-security-token"] == "temporary"
    assert "X-Amz-Request-Payer" not in seen.headers


@pytest.mark.parametrize("status", [301, 400, 403, 404, 500])
def test_a_buckets_error_page_never_reaches_a_client(bucket, origin, status):
    page = "<Error><Code>Refused</Code><AWSAccessKeyId>AKID</AWSAccessKeyId>temporary</Error>"
    origin.serve("/media/*", page * 2000, {"x-amz-error-message": "AKID"}, status=status)
    for headers in {}, {}, {"Range": "bytes=0-99"}, {"If-Match": '"v1"'}:
        response = bucket.get("/a", headers)
        assert response.status == status
        assert response.text.endswith(("no such object\n", "did not give the object\n"))
        assert "x-amz-error-message" not in response.headers
    assert bucket.request("HEAD", "/b").status == status


def test_a_client_can_neither_write_to_a_bucket_nor_list_it(bucket, origin):
    assert bucket.request("PUT", "/a", body="x").status == 405
    assert bucket.request("DELETE", "/a").status == 405
    assert bucket.get("/?list-type=2").status == 403
    assert bucket.get("/%2e%2e/other/a").status == 400
    assert origin.count() == 0

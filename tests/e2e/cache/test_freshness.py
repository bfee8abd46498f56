"""Ages, revalidation, stale content, variants and invalidation, through the daemon."""
import pytest

from harness import MIB, Gate, Seeded, wait_until


def aged(age, directives="max-age=60"):
    """A response that is old on arrival, so that no test has to wait for it to expire."""
    return {"Cache-Control": directives, "Age": str(age)}


def test_age_counts_from_the_origins(origin, client):
    origin.serve("/a", headers=aged(50))
    client.get("/a")
    response = client.get("/a", {"Cache-Control": "max-stale"})
    age = int(response.headers["Age"])
    assert age >= 50 and response.cache_status["ttl"] in (60 - age, 59 - age)
    assert origin.count() == 1


def test_age_keeps_counting_until_the_object_expires(origin, edge):
    origin.serve("/a", headers=aged(2, "max-age=4"))
    edge.get("/a")
    look = {"Cache-Control": "max-stale, only-if-cached"}
    wait_until(lambda: int(edge.get("/a", look).headers["Age"]) >= 4)
    assert edge.get("/a").cache_status["fwd"] == "stale"


def test_revalidation_updates_the_stored_fields(origin, edge, client):
    page = origin.serve("/a", headers={**aged(100), "X-Edition": "1"})
    client.get("/a")
    page.headers = {"X-Edition": "2"}
    response = client.get("/a")
    assert (response.status, response.body, response.headers["X-Edition"]) == (200, b"hello", "2")
    assert response.cache_status["fwd-status"] == 304
    edge.restart()
    response = edge.get("/a", protocol=client.protocol)
    assert response.hit and response.headers["X-Edition"] == "2"


def test_a_304_with_a_cookie_reaches_its_own_client_only(origin, edge):
    page = origin.serve("/a", headers=aged(100))
    edge.get("/a")
    page.headers = {"Set-Cookie": "session=first"}
    assert edge.get("/a").headers["Set-Cookie"] == "session=first"
    page.headers = None
    assert "Set-Cookie" not in edge.get("/a").headers


def test_a_304_for_another_version_causes_a_full_fetch(origin, edge):
    first = {**aged(100), "ETag": '"a"', "Last-Modified": "Mon, 01 Jan 2024 00:00:00 GMT"}
    answers = iter([(200, first, "old"), (304, {"ETag": '"b"'}, ""), (200, {}, "new")])
    origin.route("/a", lambda request: request.respond(*next(answers)))
    assert [edge.get("/a").text for _ in range(2)] == ["old", "new"]
    assert "If-None-Match" not in origin.seen()[2].headers


def test_a_conditional_miss_fills_the_cache_and_still_gets_its_304(origin, client):
    origin.serve("/a")
    assert client.get("/a", {"If-None-Match": '"v1"'}).status == 304
    assert client.get("/a").body == b"hello"
    assert origin.count() == 1


def test_stale_while_revalidate_answers_at_once_and_refreshes_once(origin, edge, client):
    page = origin.serve("/a", b"old", aged(100, "max-age=60, stale-while-revalidate=600"))
    client.get("/a")
    page.headers, page.gate = None, Gate()
    page.replace(b"new")
    for _ in range(5):
        response = client.get("/a")
        assert response.body == b"old" and response.hit and response.cache_status["ttl"] < 0
    page.gate.open()
    wait_until(lambda: client.get("/a").body == b"new")
    assert origin.count() == 2


def test_a_hot_object_is_refreshed_before_it_expires(origin, edge):
    page = origin.serve("/a", b"old", aged(99_000, "max-age=100000"))
    client = edge.client()
    client.get("/a")
    page.headers = None
    page.replace(b"new")
    for _ in range(20_000):
        response = client.get("/a")
        assert response.hit
        if response.body == b"new":
            break
    assert response.body == b"new" and origin.count() == 2


def test_revalidation_backs_off_while_the_origin_keeps_failing(origin, client):
    page = origin.serve("/a", b"kept", aged(100, "max-age=60, stale-if-error=600"))
    client.get("/a")
    page.status, page.body = 500, b"broken"
    for _ in range(40):
        assert client.get("/a").body == b"kept"
    # The pauses double from a second, so even the slowest run makes few attempts.
    assert 2 <= origin.count() <= 7
    page.status, page.headers = 200, None
    page.replace(b"mended")
    wait_until(lambda: client.get("/a").body == b"mended")


@pytest.mark.parametrize("headers, served", [
    (aged(100), True),
    (aged(60 + 3700), False),
    (aged(100, "max-age=60, must-revalidate"), False),
    (aged(5000, "max-age=60, stale-if-error=9000"), True),
], ids=["within-grace", "past-grace", "forbidden", "stale-if-error"])
def test_stale_content_stands_in_for_a_dead_origin_for_a_while(origin, client, headers, served):
    origin.serve("/a", headers=headers)
    client.get("/a")
    origin.stop()
    for _ in range(2):
        assert client.get("/a").status == (200 if served else 502)


def test_a_cookie_keeps_a_response_out_of_the_cache(origin, edge, client):
    origin.serve("/logo.png", headers={"Set-Cookie": "visitor=1"})
    for _ in range(2):
        assert client.get("/logo.png").cache_status["detail"] == "set-cookie"
    assert origin.count() == 2


def test_the_same_path_on_two_hosts_is_two_objects(origin, client):
    origin.route("/a", lambda request: request.respond(
        200, {"Cache-Control": "max-age=60"}, request.headers["X-Forwarded-Host"]))
    for host in ["one.test", "two.test"] * 2:
        assert client.get("/a", {"Host": host}).text == host
    assert origin.count() == 2


def serve_by_user(origin, vary="X-User"):
    origin.route("/a", lambda request: request.respond(
        200, {"Cache-Control": "max-age=600", "Vary": vary}, request.headers.get(vary, "")))


def test_variants_are_capped(origin, edge):
    serve_by_user(origin)
    client = edge.client()
    for user in map(str, range(2000)):
        assert client.get("/a", {"X-User": user}).text == user
    assert edge.metric("ringside_cache_variants_dropped_total") == 2000 - 32
    assert edge.metric("ringside_hot_objects") == 33
    edge.restart()
    for user in map(str, range(2000 - 32, 2000)):
        response = edge.get("/a", {"X-User": user})
        assert response.hit and response.text == user
    assert edge.get("/a", {"X-User": "0"}).cache_status["fwd"] == "vary-miss"


def test_a_response_that_varies_on_the_clients_address_is_not_shared(origin, edge):
    serve_by_user(origin, "X-Forwarded-For")
    for source in ("127.0.0.2", "127.0.0.3"):
        assert edge.get("/a", source=source).text == source


def test_an_unsafe_request_invalidates_every_variant_and_scheme_for_good(origin, edge):
    serve_by_user(origin)
    asks = [(user, protocol) for user in "ab" for protocol in ("http1", "tls")]
    for user, protocol in asks:
        edge.get("/a", {"X-User": user}, protocol=protocol)
    edge.restart()
    edge.request("PUT", "/a", body=b"new")
    edge.restart()
    assert not any(edge.get("/a", {"X-User": user}, protocol=protocol).hit
                   for user, protocol in asks)


@pytest.mark.parametrize("field", ["Location", "Content-Location"])
def test_a_location_invalidates_its_url_however_it_is_spelled(origin, edge, field):
    origin.serve("/~a%C3%A9")
    origin.route("/form", lambda request: request.respond(201, {field: request.body.decode()}))
    edge.get("/~a%C3%A9")
    for spelling, names_it in [("/%7Ea%C3%A9", True), ("~a%c3%a9", True),
                               ("/b/%2e%2e/~a%C3%A9", True), ("/~b", False), ("/~a%", False)]:
        assert edge.request("POST", "/form", body=spelling.encode()).status == 201
        assert edge.get("/~a%C3%A9").hit != names_it, spelling


def test_a_fetch_that_an_unsafe_request_overtook_is_not_kept(origin, edge, client):
    gate = Gate()
    page = origin.serve("/a", b"before", gate=gate)
    slow = client.start("/a")
    gate.wait_reached()
    page.gate = None
    page.replace(b"after")
    client.request("DELETE", "/a")
    assert client.get("/a").body == b"after"
    gate.open()
    assert slow.body == b"before"
    assert client.get("/a").body == b"after"


def test_head_is_answered_from_the_cache_and_drops_what_has_changed(origin, edge):
    page = origin.serve("/a", Seeded(MIB), aged(100))
    edge.get("/a")
    page.headers = None
    assert edge.request("HEAD", "/a").cache_status["fwd"] == "stale"
    assert edge.request("HEAD", "/a").hit and edge.get("/a").hit
    page.replace(b"short")
    head = edge.request("HEAD", "/a", {"Cache-Control": "no-cache"})
    assert head.headers["Content-Length"] == "5"
    assert edge.get("/a").body == b"short"


def test_a_head_without_a_validator_does_not_renew_what_is_stored(origin, edge):
    page = origin.serve("/a", b"old", aged(100), etag=None)
    edge.get("/a")
    page.body, page.headers = b"new", None
    assert edge.request("HEAD", "/a").cache_status["fwd"] == "stale"
    assert edge.get("/a").body == b"new"


def test_early_hints_are_passed_on_and_not_stored(origin, client):
    @origin.route("/a")
    def _(request):
        request.raw(b"HTTP/1.1 103 Early Hints\r\nLink: </a.css>; rel=preload\r\n\r\n")
        request.respond(200, {"Cache-Control": "max-age=60"}, "page")

    [(status, headers)] = client.get("/a").interim
    assert (status, headers["Link"]) == (103, "</a.css>; rel=preload")
    again = client.get("/a")
    assert again.hit and not again.interim and "Link" not in again.headers

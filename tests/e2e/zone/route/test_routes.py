"""Which route a request takes, and what a route can do with it."""
import pytest
import yaml

from harness import ringside


def named(*routes):
    """Routes that each answer with their number."""
    return [{**route, "respond": {"body": str(number)}} for number, route in enumerate(routes, 1)]


def test_the_first_route_that_matches_the_normalised_path_applies(zone, origin):
    origin.serve("/other", "zone")
    edge = zone(routes=named({"paths": "/a/b*"}, {"paths": ["/a/*", "*.php"]}, {"paths": "/é"}))

    for target, taken in {"/a/b/c": "1", "/x/../%61/b": "1", "//a//b": "1", "/a%2Fb": "1",
                          "/a/c?b": "2", "/x/y.php?z": "2", "/%C3%A9": "3",
                          "/other?x.php": "zone"}.items():
        assert edge.get(target).text == taken, target


@pytest.mark.parametrize("when, taken, not_taken", [
    ({"cookies": "user_*"}, {"Cookie": "a=1; user_7=x"}, {"Cookie": "a=user_7; xuser_7=1"}),
    ({"cookies": ["a", "tier=gold*"]}, {"Cookie": "tier=golden"}, {"Cookie": "tier=tin"}),
    ({"headers": "authorization"}, {"Authorization": "x"}, {"X-Authorization": "x"}),
    ({"headers": "Accept: *json*"}, {"Accept": "a/json, b"}, {"Accept": "text/html"}),
    ({"headers": {"A": ["1", "2"], "B": "*"}}, {"A": "2", "B": "x"}, {"A": "2"}),
    ({"headers": {"Host": "a.*"}}, {"Host": "a.test"}, {"Host": "b.test"}),
    ({"headers": "A", "cookies": "b"}, {"A": "1", "Cookie": "b=1"}, {"Cookie": "b=1"}),
])
def test_conditions_on_fields(zone, origin, when, taken, not_taken):
    origin.serve("/", "zone")
    edge = zone(routes=named({"when": when}))
    assert (edge.get("/", taken).text, edge.get("/", not_taken).text) == ("1", "zone")


def test_conditions_on_the_query_and_the_method(zone, origin):
    origin.serve("/", "zone")
    edge = zone(routes=[{"when": {"methods": ["DELETE"]}, "respond": 405},
                        {"when": {"methods": "GET", "query": ["preview", "v=a b"]},
                         "respond": 410}])

    assert edge.request("DELETE", "/").status == 405
    assert [edge.get(target).status for target in
            ("/?x&preview", "/?%70review=1", "/?v=a%20b", "/?v=a", "/?xpreview")] == [
        410, 410, 410, 200, 200]
    assert edge.request("HEAD", "/?preview").status == 410


def test_a_route_has_its_own_keys_and_inherits_the_rest(zone, origin, make_origin):
    files = make_origin()
    files.serve("/packages/a", "package", {"Cache-Control": "max-age=1"})
    edge = zone(request_headers={"set": {"X-Zone": "in"}},
                response_headers={"set": {"X-Zone": "out"}},
                routes=[{"paths": "/packages/*", "origin": files.url, "ttl": "30d"}])

    assert edge.get("/packages/a").text == "package"
    again = edge.get("/packages/a")
    assert again.hit and int(again.cache_status["ttl"]) > 29 * 86400
    assert (again.headers["X-Zone"], files.seen()[0].headers["X-Zone"]) == ("out", "in")
    assert origin.count() == 0
    listed = edge.control("GET", "/v1/status").json()["zones"][0]["origins"]
    assert [(entry["url"], entry["requests"]) for entry in listed] == [(origin.url, 0),
                                                                       (files.url, 1)]


def test_a_buckets_keys_do_not_go_to_a_routes_origin(zone, origin, make_origin):
    other = make_origin()
    other.serve("/app/a")
    edge = zone(origin=f"{origin.url}/bucket", routes=[{"paths": "/app/*", "origin": other.url}],
                s3={"bucket": "bucket", "access_key": "id", "secret_key": "secret"})
    assert edge.get("/app/a?q").status == 200
    assert other.seen()[0].target == "/app/a?q" and "Authorization" not in other.seen()[0].headers


def test_bypass_neither_reads_nor_stores(zone, count):
    count()
    edge = zone(routes=[{"when": {"cookies": "user"}, "cache": "bypass"}])
    user = {"Cookie": "user=1"}

    assert [edge.get("/", headers).text for headers in (user, None, user, user, None)] == [
        "1", "2", "3", "4", "2"]
    assert edge.request("POST", "/", user, b"comment").status == 200
    assert edge.get("/").text == "6"


@pytest.mark.parametrize("refusal", ["no-store", "private", "no-cache", "private, max-age=0"])
@pytest.mark.parametrize("ttl", [{}, {"ttl": "1h"}])
def test_force_stores_what_the_origin_refuses_but_never_its_cookie(zone, count, refusal, ttl):
    count({"Cache-Control": refusal, "Set-Cookie": "session=secret"})
    edge = zone(routes=[{"paths": "/forced", "cache": "force", **ttl}])

    assert edge.get("/forced", {"Cookie": "a=1"}).text == "1"
    again = edge.get("/forced")
    assert again.hit and again.text == "1" and "Set-Cookie" not in again.headers
    assert [edge.get("/other").text for _ in "ab"] == ["2", "3"]


def test_force_shares_neither_an_authorised_response_nor_an_event_stream(zone, origin, count):
    count({"Cache-Control": "private"})
    origin.serve("/events", "data: 1", {"Content-Type": "text/event-stream"})
    edge = zone(cache="force", ttl="1h")
    assert edge.get("/", {"Authorization": "Basic eDp5"}).text == "1"
    assert edge.get("/").text == "2"
    assert [edge.get("/events").hit for _ in "ab"] == [False, False]


def test_one_routes_response_never_answers_for_another(zone, count, make_origin):
    count()
    beta = make_origin()
    beta.serve("/", "beta")
    edge = zone(routes=[{"when": {"cookies": "beta"}, "origin": beta.url},
                        {"when": {"headers": "X-Long"}, "ttl": "1d"}])
    for _ in "ab":
        assert [edge.get("/", headers).text for headers in
                ({"Cookie": "beta=1"}, {"X-Long": "1"}, None)] == ["beta", "1", "2"]
    assert beta.count() == 1


def test_a_reload_keeps_objects_unless_their_route_fetches_differently(zone, count):
    count()
    edge = zone()

    def reload(**route):
        config = yaml.safe_load(edge.config_path.read_text())
        config["zones"]["site"]["routes"] = [{"paths": "/a", **route}]
        edge.write_config(config)
        assert edge.control("POST", "/v1/reload").status == 200
        return edge.get("/a").text

    assert edge.get("/a").text == "1"
    assert reload(ttl="1d", response_headers={"set": {"A": "b"}}) == "1"
    assert reload(cache="force") == "2"
    assert reload(ttl="1d") == "1"


def test_responses_and_redirects(zone, origin, protocol):
    client = zone(routes=[
        {"paths": "/robots.txt", "respond": {"body": "User-agent: *\nDisallow: /\n"}},
        {"paths": "/json", "respond": {"status": 403, "body": "{}", "type": "application/json"}},
        {"paths": "/empty", "respond": 204},
        {"paths": "/old/*", "respond": {"status": 301, "keep_path": True,
                                        "redirect": ["https://www.", {"variable": "host"}]}},
        {"paths": "/moved", "respond": {"redirect": "/new"}},
        {"respond": {"redirect": "/", "keep_path": True}},
    ]).client(protocol)

    assert client.get("/robots.txt").text == "User-agent: *\nDisallow: /\n"
    assert client.head("/robots.txt").headers["Content-Length"] == "26"
    answer = client.get("/json")
    assert (answer.status, answer.text, answer.headers["Content-Type"]) == (
        403, "{}", "application/json")
    assert client.get("/empty").status == 204
    for target, status, location in [("/old/a?b", 301, "https://www.localhost/old/a?b"),
                                     ("/moved", 302, "/new"), ("//evil.test/", 302, "/evil.test/")]:
        answer = client.get(target)
        assert (answer.status, answer.headers["Location"]) == (status, location)
    assert origin.count() == 0


def test_the_target_that_the_origin_gets(zone, origin, count):
    count()
    edge = zone(routes=[{"paths": "/app*", "strip_prefix": "/app/"},
                        {"paths": "/static/*", "drop_query": True},
                        {"paths": "/signed/*", "raw_path": True}])
    asked = {"/app/a/b?c": "/a/b?c", "/app?c": "/?c", "//app/d": "/d", "/apple": "/apple",
             "/static/a?v=1": "/static/a", "/signed/%7e%2f//a?b": "/signed/%7e%2f//a?b",
             "/signed/~%2F//a?b": "/signed/~%2F//a?b", "/a/b?c": "/a/b?c", "/%7e": "/~"}

    for target in asked:
        assert not edge.get(target).hit, target
    assert [seen.target for seen in origin.seen()] == list(asked.values())
    assert edge.get("/static/a?v=2").hit and edge.get("/signed/%7e%2f//a?b").hit
    assert edge.get("/private/../signed/a").status == 400


def test_a_stripped_prefix_comes_back_in_redirects(zone, origin):
    for path, location in ("/a", "/login?x"), ("/b", "https://other.test/x"), ("/c", "next"):
        origin.serve(path, headers={"Location": location}, status=302)
    edge = zone(routes=[{"paths": "/app/*", "strip_prefix": "/app"}])
    assert [edge.get(f"/app/{name}").headers["Location"] for name in "abc"] == [
        "/app/login?x", "https://other.test/x", "next"]


def test_the_edges_own_redirect_gets_no_second_prefix(zone):
    edge = zone(https_redirect=True, routes=[{"paths": "/app/*", "strip_prefix": "/app"}])
    assert edge.get("/app/a", {"Host": "a.test"}).headers["Location"] == "https://a.test/app/a"


def test_a_route_cannot_weaken_access(zone, count):
    count()
    edge = zone(access=[{"paths": "/private/*", "deny": "127.0.0.0/8"}], routes=[
        {"paths": "/private/a", "access": [{"allow": "127.0.0.0/8"}]},
        {"paths": "/private/b", "access": [], "respond": 200},
        {"paths": "/mirror/*", "strip_prefix": "/mirror"},
        {"paths": "/admin/*", "access": [{"allow": "192.0.2.0/24"}]}])

    for target in ("/private/a", "/private/b", "/mirror/private/a", "/admin/a", "/ADMIN/a",
                   "/admin;x/a", "/%2fadmin/a"):
        assert edge.get(target).status == 403, target
    assert edge.get("/mirror/public").status == 200


def test_a_stripped_prefix_does_not_lead_around_other_rules(zone, origin, count, make_origin):
    count()
    other = make_origin()
    other.serve("/admin/a")
    edge = zone(access=[{"paths": "/private/*", "deny": "127.0.0.0/8"}], routes=[
        {"paths": "/m/*", "strip_prefix": "/m"},
        {"paths": "/same/*", "strip_prefix": "/same", "origin": origin.url + "/"},
        {"paths": "/other/*", "strip_prefix": "/other", "origin": other.url},
        {"paths": "/admin/*", "access": {"allow": "192.0.2.0/24"}},
        {"paths": "/paid/*", "access": {"signed_link": {"secrets": "s" * 32}}}])

    for target in "/m/admin/a", "/m/ADMIN/a", "/m/paid/a", "/same/admin/a", "/same/private/a":
        assert edge.get(target).status == 403, target
    assert edge.get("/m/free").status == edge.get("/other/admin/a").status == 200


def test_a_route_can_require_signed_links(zone, origin, count):
    count()
    edge = zone(routes=[{"paths": "/paid/*", "access": {"signed_link": {"secrets": "s" * 32}}}])
    link = ringside("sign", "--config", edge.config_path, edge.url("/paid/a").replace(
        "127.0.0.1", "localhost")).stdout.strip()

    assert edge.get("/paid/a").status == 403
    assert edge.get(link[link.index("/paid"):]).status == 200
    assert edge.get("/free").status == 200
    assert [seen.target for seen in origin.seen()] == ["/paid/a", "/free"]


def test_explain_names_the_route(zone, count):
    count()
    edge = zone(routes=[{"name": "members", "when": {"cookies": "user"}, "cache": "bypass"},
                        {"paths": "/a", "cache": "force"}])
    edge.get("/a")

    def explain(*arguments):
        return edge.cli("explain", *arguments).stdout

    assert "Route      2\n" in explain("http://localhost/a")
    assert "Cached     yes" in explain("http://localhost/a")
    assert "Route " not in explain("http://localhost/b")
    text = explain("http://localhost/a", "--header", "Cookie: user=1")
    assert "Route      members\n" in text and "bypass the cache" in text


def test_a_zone_replaces_the_edges_own_error_pages_only(zone, origin):
    origin.serve("/broken", "the origin's", status=502)
    origin.route("/dead", lambda request: request.close())
    edge = zone(error_pages=[{"status": ["5xx", 403, 400], "body": "<h1>Sorry</h1>\n"}],
                access=[{"paths": "/secret", "deny": "127.0.0.1"}])

    for target, status in ("/dead", 502), ("/secret", 403):
        answer = edge.get(target)
        assert (answer.status, answer.text) == (status, "<h1>Sorry</h1>\n")
        assert answer.headers["Content-Type"] == "text/html; charset=utf-8"
    assert edge.get("/broken").text == "the origin's"
    assert "a * can only end the path" in edge.request("PURGE", "/a*b").text
    assert "not forwarded" in edge.request("TRACE", "/").text

"""What `cache_key` and `stale` do, and that a purge covers every key of a URL."""
import pytest

from harness import wait_until


def test_ignored_parameters_reach_the_origin_but_not_the_key(zone, origin, count):
    count()
    edge = zone(cache_key={"ignore": ["utm_*", "gclid"]})

    assert [edge.get(target).text for target in (
        "/?utm_a=1", "/", "/?gclid=2&utm_b", "/?v=1&utm_a=1", "/?v=1", "/?utm_a=1;v=2")] == [
        "1", "1", "1", "2", "2", "3"]
    assert origin.seen()[0].target == "/?utm_a=1"


def test_cookies_and_fields_in_the_key(zone, count):
    count()
    edge = zone(cache_key={"cookies": ["customer_group", "lang"], "headers": ["X-Store"]})
    asked = [({}, "1"), ({"Cookie": "other=1"}, "1"),
             ({"Cookie": "customer_group=a; lang=de"}, "2"),
             ({"Cookie": "lang=de; x=1; customer_group=a"}, "2"),
             ({"Cookie": "customer.group=a"}, "3"), ({"Cookie": "lang=de; lang=fr"}, "4"),
             ({"X-Store": "eu"}, "5"), ({"x-store": "eu"}, "5"), ({"X_Store": "eu"}, "6"),
             ({"X-Store": "us"}, "7")]
    assert [edge.get("/", headers).text for headers, _ in asked] == [text for _, text in asked]


@pytest.mark.parametrize("rule, texts", [({}, "123"), ({"host": False}, "112"),
                                         ({"scheme": False}, "121"),
                                         ({"host": False, "scheme": False}, "111")])
def test_the_host_and_the_scheme_can_be_left_out(zone, count, rule, texts):
    count()
    edge = zone(cache_key=rule)
    assert "".join(edge.get("/", {"Host": host}, protocol=protocol).text for host, protocol in (
        ("a.test", "http1"), ("b.test", "http1"), ("a.test", "tls"))) == texts


def command(*arguments):
    return lambda edge: edge.cli("purge", *arguments).returncode == 0


def method(target):
    return lambda edge: edge.request("PURGE", target, {"Host": "b.test"}).status == 200


PURGES = {
    "command": command("http://b.test/d/%61?v=1&utm=2"),
    "command, star": command("http://b.test/d*"),
    "command, prefix": command("--prefix", "http://b.test/d/"),
    "method": method("/d/a?v=1&utm=2"),
    "method, star": method("/d*"),
}


@pytest.mark.parametrize("how", PURGES)
def test_a_purge_covers_every_key_of_its_url(zone, count, how):
    count()
    edge = zone(cache_key={"ignore": "utm", "cookies": "group", "host": False}, routes=[
        {"when": {"headers": "A"}, "cache_key": {"query": "none"}},
        {"when": {"headers": "B"}, "raw_path": True},
        {"when": {"headers": "C"}, "paths": "/d/*", "drop_query": True, "strip_prefix": "/d"}])
    asked = [("/d/a?v=1", {"Host": "a.test"}), ("/d/a?v=1&utm=1", {"Cookie": "group=1"}),
             ("/d/a?w", {"Host": "b.test", "A": "1"}), ("/d/%61?v=1", {"B": "1"}),
             ("/d/a?v=1", {"B": "1"}), ("/d/a?x", {"C": "1"})]
    assert len({edge.get(*request).text for request in [*asked, ("/e", {})]}) == len(asked) + 1
    assert all(edge.get(*request).hit for request in asked)

    assert PURGES[how](edge)
    assert [edge.get(*request).hit for request in asked] == [False] * len(asked)
    assert edge.get("/e").hit


def test_a_zone_can_serve_stale_while_it_revalidates(zone, origin, count):
    count({"Cache-Control": "max-age=100", "Age": "101"})
    edge = zone(stale={"while_revalidate": "1m"})
    assert [edge.get("/").text for _ in "ab"] == ["1", "1"]
    wait_until(lambda: edge.get("/").text != "1")


@pytest.mark.parametrize("directives, status", [("max-age=100", 200), ("s-maxage=100", 200),
                                                ("max-age=100, must-revalidate", 500),
                                                ("max-age=100, stale-if-error=5", 500)])
def test_stale_if_error_yields_to_what_the_origin_says(zone, origin, directives, status):
    origin.serve("/", headers={"Cache-Control": directives, "Age": "90000"})
    edge = zone(stale={"if_error": "3d"})
    edge.get("/")
    origin.serve("/", status=500, etag=None)
    assert edge.get("/").status == status


def test_cookies_to_keep_can_be_patterns(zone, origin, count):
    count()
    edge = zone(cookies={"strip_request": True, "keep": ["wp_*"]})
    edge.get("/", {"Cookie": "_ga=1; wp_user=2; xwp_=3"})
    assert origin.seen()[0].headers["Cookie"] == "wp_user=2"

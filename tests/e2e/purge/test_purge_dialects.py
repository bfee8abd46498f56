"""The purge requests of Magento, Drupal and WordPress plugins, in the shapes that they send."""
from harness import PROTOCOLS

PAGES = {"/blog/one": "cat_p_1,node:1", "/blog/two": "cat_p_10 node:10 config:system.site",
         "/blog.xml": "p-7", "/shop/*/one": ""}
ONE, TWO, FEED, STARRED = PAGES
MAGENTO = "X-Magento-Tags-Pattern"
REGEX = {"X-Purge-Method": "regex"}


def magento(*tags):
    return {MAGENTO: "|".join(f"((^|,){tag}(,|$))" for tag in tags)}


def zone(origin, **settings):
    return {"zones": {"site": {"hosts": "*", "origin": origin.url, "purge_from": "127.0.0.1",
                               **settings}}}


def start(origin, make_edge, **settings):
    for path, tags in PAGES.items():
        origin.route(path, lambda request, tags=tags: request.respond(
            200, {"Cache-Control": "max-age=600", "X-Site-Tags": tags}, b"page"))
    edge = make_edge(config=zone(origin, **settings))
    assert missing(edge) == list(PAGES)
    return edge


def missing(edge):
    """What was not cached. Afterwards everything is."""
    return [path for path in PAGES if not edge.get(path).hit]


UNDERSTOOD = [
    # Magento, whose longest request has 7,680 bytes of tags.
    ("PURGE /", magento("cat_p_1"), [ONE]),
    ("PURGE /", magento(*(f"c_{n}" for n in range(400)), "cat_p_10"), [TWO]),
    ("PURGE /", {MAGENTO: ".*", "Host": "edge.internal"}, list(PAGES)),
    # Drupal's purgers.
    ("BAN /tags", {"Cache-Tags": "node:1 absent"}, [ONE]),
    ("BAN /", {"Purge-Cache-Tags": "node:1|config:system.site"}, [ONE, TWO]),
    ("BAN /", {"X-Cache-Tags": "node:10"}, [TWO]),
    ("BAN /", {"x-site-TAGS": "node:10"}, [TWO]),
    ("BAN /blog/*", {}, [ONE, TWO]),
    ("BAN /blog.*", {}, [ONE, TWO, FEED]),
    ("BAN /site", {"Host": "edge.internal"}, list(PAGES)),
    # Proxy Cache Purge and WP Rocket.
    ("PURGE /blog/one", {"X-Purge-Method": "default"}, [ONE]),
    ("PURGE /blog/.*", REGEX, [ONE, TWO]),
    ("PURGE /", {"X-Purge-Method": "tags", "X-Cache-Tags-Pattern": "home|p-7"}, [FEED]),
    # W3 Total Cache, Breeze and Varnish Caching.
    ("PURGE /.*", {}, list(PAGES)),
    ("URLPURGE /blog/two", {}, [TWO]),
    ("PURGE /blog.*", {"X-VC-Purge-Method": "regex", "X-VC-Purge-Host": "localhost",
                       "X-VC-Purge-Key": "password"}, [ONE, TWO, FEED]),
    ("PURGE /shop/*/one", {"X-Purge-Method": "exact"}, [STARRED]),
]

REFUSED = [
    ("PURGE /", {MAGENTO: "cat_p"}, "neither a list of tags"),
    ("PURGE /", magento("cat_p_1", "cat_c_.*"), "neither a list of tags"),
    ("PURGE /", {MAGENTO: "((^|,)cat_p_1(,|$))x"}, "neither a list of tags"),
    ("PURGE /", {MAGENTO: ""}, "empty"),
    ("PURGE /blog/one", {"X-Pool": "blue"}, "X-Pool is not understood"),
    ("PURGE /blog/one", {"xkey-purge": "node:1"}, "xkey-purge is not understood"),
    ("PURGE /blog/one", {**REGEX, "X-Purge-Regex": ".*"}, "X-Purge-Regex is not understood"),
    ("PURGE /blog/one", {"X-Other-Tags": "node:1"}, "X-Other-Tags is not understood"),
    ("PURGE /blog/one", {"X-Purge-Method": "ban"}, "must be default"),
    ("PURGE /blog/one", {"X-Purge-Method": "tags"}, "empty"),
    ("PURGE /blog/one", {"X-VC-Purge-Host": "other.test"}, "the same as Host"),
    ("PURGE /*.xml", {}, "can only end the path"),
    ("PURGE /(blog|shop)/.*", {}, "regular expression"),
    ("BAN /.*one.*", {}, "regular expression"),
    ("BAN /", {"X-Url": ".*"}, "X-Url is not understood"),
    ("BAN /", {"X-Cache-Tags": "(^|,)(node:1)(,|$)"}, "neither a list of tags"),
    ("BAN /blog/one", {}, "use PURGE"),
]


def test_each_dialect_purges_what_it_names_and_no_more(origin, make_edge):
    edge = start(origin, make_edge, tag_header="X-Site-Tags")
    for line, headers, gone in UNDERSTOOD:
        assert edge.request(*line.split(), headers).status == 200, line
        assert missing(edge) == gone, (line, headers)


def test_what_is_not_understood_is_refused_and_purges_nothing(origin, make_edge):
    edge = start(origin, make_edge, tag_header="X-Site-Tags")
    for line, headers, cause in REFUSED:
        response = edge.request(*line.split(), headers)
        assert response.status == 400 and cause in response.text, (line, headers)
    assert edge.request("PURGE", ONE, body=b'{"tags": ["a"]}').status == 400
    for protocol in PROTOCOLS:
        assert edge.request("PURGEALL", "/", protocol=protocol).status in (400, 501)
        assert edge.request("BAN", "/site", protocol=protocol, source="127.0.0.2").status == 403
    assert missing(edge) == [] and origin.count() == len(PAGES)


def test_tags_count_from_when_the_zone_names_their_field(origin, make_edge):
    edge = start(origin, make_edge)
    response = edge.request("PURGE", "/", magento("cat_p_1"))
    assert response.status == 400 and "tag_header" in response.text
    assert "X-Site-Tags" in edge.get(ONE).headers

    edge.sighup(zone(origin, tag_header="X-Site-Tags", routes={"paths": "/b", "cache": "bypass"}))
    edge.wait_for_log("reloaded")

    assert missing(edge) == list(PAGES)
    assert edge.cli("purge", "--tag", "node:1").returncode == 0
    assert missing(edge) == [ONE]
    origin.serve("/b", headers={"X-Site-Tags": "a"})
    for path in ONE, "/b":
        headers = edge.get(path).headers
        assert "X-Site-Tags" not in headers and "Surrogate-Key" not in headers


def test_tags_outlast_a_304_and_are_replaced_by_its_own(origin, make_edge):
    edge = make_edge(config=zone(origin, tag_header="X-Site-Tags"))
    answers = iter([(200, {"X-Site-Tags": "old"}), (304, {}), (304, {"X-Site-Tags": "new"}),
                    (304, {})])

    @origin.route("/a")
    def _(request):
        status, tags = next(answers)
        request.respond(status, {"Cache-Control": "max-age=600", "ETag": '"1"', **tags})

    edge.get("/a")
    for tag, hit in ("old", False), ("old", False), ("old", True), ("new", False):
        assert edge.request("BAN", "/", {"Cache-Tags": tag, "Soft-Purge": "1"}).status == 200
        assert edge.get("/a").hit == hit


def test_a_redirect_that_is_followed_hands_on_its_tags(origin, make_origin, make_edge):
    storage = make_origin()
    storage.serve("/file")
    origin.route("/a", lambda request: request.respond(
        302, {"Location": f"{storage.url}/file", "X-Site-Tags": "node:1"}))
    config = zone(origin, tag_header="X-Site-Tags")
    config["zones"]["site"]["origin"] = {"urls": origin.url, "follow_redirects": storage.authority}
    edge = make_edge(config=config)

    assert [edge.get("/a").hit for _ in range(2)] == [False, True]
    assert edge.request("BAN", "/", {"Cache-Tags": "node:1"}).status == 200
    assert not edge.get("/a").hit


def test_the_command_and_the_method_agree_on_a_final_star(origin, make_edge):
    edge = start(origin, make_edge)
    for target, prefix, gone in [("/blog*", "/blog", [ONE, TWO, FEED]),
                                 ("/blog/.*", "/blog/", [ONE, TWO]),
                                 ("/blog.*", "/blog.", [FEED]), ("/*", "/", list(PAGES))]:
        assert edge.request("PURGE", target).status == 200
        assert missing(edge) == gone
        for flag in [], ["--prefix"]:
            said = edge.cli("purge", *flag, f"http://localhost{target}").stdout
            assert said.startswith(f"Purged prefix http://localhost{prefix} (purge ")
            assert missing(edge) == gone


def test_the_command_says_what_it_purged(origin, make_edge):
    edge = make_edge(config=zone(origin))
    for words, said in [
        ("http://a.test/b", "Purged URL http://a.test/b (purge 1).\n"),
        ("--zone site", "Purged zone site (purge 2).\n"),
        ("--zone site --tag a --soft", "Soft-purged tag a in zone site (purge 3).\n"),
        ("--prefix http://a.test/b/ --tag a",
         "Purged prefix http://a.test/b/.\nPurged tag a in every zone (purge 5).\n"),
    ]:
        assert edge.cli("purge", *words.split()).stdout == said

"""What a zone's keys and a client's cookies change about the responses that are shared."""
import gzip

from harness.fronting import fronting

GZIP = {"Accept-Encoding": "gzip"}
DATED = {"Last-Modified": "Wed, 01 Jan 2020 00:00:00 GMT"}
TEXT = b"the same line\n" * 1000
PACKED = gzip.compress(TEXT)


def zone(origin, **keys):
    arguments = fronting(origin)
    arguments["config"]["zones"]["site"].update(keys)
    return arguments


def test_a_date_does_not_confirm_one_users_file_to_another(origin, edge):
    @origin.route("/avatar")
    def _(request):
        if "If-Modified-Since" in request.headers:
            return request.respond(304, DATED)
        request.respond(200, DATED, request.headers.get("Cookie", "guest"))

    for cookie in "user=ann", "user=bob":
        response = edge.get("/avatar", {"Cookie": cookie})
        assert (response.text, response.cache_status["detail"]) == (cookie, "cookie")
    assert edge.get("/avatar").text == "guest"
    assert edge.get("/avatar").hit


def test_a_users_page_with_a_tag_is_not_confirmed_by_its_date(origin, edge):
    @origin.route("/account")
    def _(request):
        if "If-Modified-Since" in request.headers:
            return request.respond(304)
        user = request.headers.get("Cookie", "guest")
        request.respond(200, {"Cache-Control": "no-cache", "ETag": f'"{user}"', **DATED}, user)

    assert edge.get("/account", {"Cookie": "user=ann"}).text == "user=ann"
    assert edge.get("/account").text == "guest"
    assert origin.seen()[1].headers["If-None-Match"] == '"user=ann"'


def test_a_stripped_cookie_does_not_prevent_a_guess(origin, make_edge):
    origin.serve("/a", b"a", {"Cache-Control": None, **DATED})
    edge = make_edge(**zone(origin, cookies={"strip_request": True}))
    assert [edge.get("/a", {"Cookie": "a=b"}).hit for _ in range(2)] == [False, True]


def test_without_compression_each_client_gets_what_the_origin_would_send_it(origin, make_edge):
    @origin.route("/*")
    def _(request):
        packs = request.path == "/always" or "gzip" in request.headers["Accept-Encoding"]
        request.respond(200, {"Cache-Control": "max-age=600", "Content-Type": "text/plain",
                              "Vary": "Accept-Encoding",
                              "Content-Encoding": "gzip" if packs else None},
                        PACKED if packs else TEXT)

    edge = make_edge(**zone(origin, compress=False))
    for hit in False, True:
        for path, headers, body in [("/asked", GZIP, PACKED), ("/asked", {}, TEXT),
                                    ("/always", GZIP, PACKED), ("/always", {}, PACKED)]:
            response = edge.get(path, headers)
            assert (response.body, response.hit) == (body, hit)
    assert edge.get("/always", {"Range": "bytes=2-9"}).body == PACKED[2:10]

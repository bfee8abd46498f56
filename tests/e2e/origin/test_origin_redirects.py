"""origin.follow_redirects"""
import itertools

import pytest

from harness import MIB, Seeded, authority, certificate
from harness.fronting import failure
from harness.origin import Static

SECRETS = {"Authorization": "Bearer client", "Cookie": "session=1", "X-Api-Key": "client"}


def redirect(location, headers=None, status=302):
    return lambda request: request.respond(status, {"Location": location, **(headers or {})}, "go")


@pytest.fixture
def storage(make_origin, dns):
    """Another host, as `link`."""
    server = make_origin(host="127.0.0.2")
    for name in ("eu.storage.test", "storage.test", "evilstorage.test"):
        dns.records[name] = [server.host]
    server.link = f"http://eu.storage.test:{server.port}"
    return server


@pytest.fixture
def following(make_edge, origin, dns):
    def start(hosts=("*.storage.test",), url=origin.url, more=None, **zone):
        return make_edge(store="64M", config={"name_servers": dns.address, "zones": {"site": {
            "hosts": "localhost", "purge_from": "127.0.0.1",
            "origin": {"urls": url, "follow_redirects": hosts, **(more or {})}, **zone}}})
    return start


def test_only_reads_are_followed_and_only_to_listed_hosts(origin, storage, dns, following):
    dns.records["one.test"] = [storage.host]
    edge = following(["*.storage.test", f"one.test:{storage.port}"])
    storage.serve("/blob", b"content")
    for status in (301, 302, 303, 307, 308):
        origin.route(f"/{status}", redirect(f"{storage.link}/blob?sig=a%2Fb#part", status=status))
        assert edge.get(f"/{status}").body == b"content"
        assert edge.get(f"/{status}").hit
    assert [request.target for request in storage.seen()] == ["/blob?sig=a%2Fb"] * 5
    assert storage.seen()[0].headers["Host"] == f"eu.storage.test:{storage.port}"
    assert edge.metric("ringside_origin_requests_total", {"origin": "follow_redirects"}) == 5

    edge.request("PURGE", "/302")
    assert not edge.get("/302").hit
    origin.route("/port", redirect(f"http://ONE.test:{storage.port}/blob"))
    assert edge.get("/port").body == b"content"

    asked = storage.count()
    assert edge.request("POST", "/307", body=b"data").status == 307
    for number, location in enumerate([
            f"http://storage.test:{storage.port}/blob", f"http://evilstorage.test:{storage.port}/",
            f"http://eu.storage.test@{storage.authority}/blob", f"{storage.url}/blob",
            f"http://one.test:{origin.port}/blob", "ftp://eu.storage.test/blob", "/elsewhere"]):
        origin.route(f"/other{number}", redirect(location))
        response = edge.get(f"/other{number}")
        assert (response.status, response.headers["Location"]) == (302, location)
    assert storage.count() == asked


def test_a_folders_missing_slash_is_left_to_the_client(origin, following):
    edge = following([origin.host], access={"paths": "/private/*", "deny": "127.0.0.0/8"})
    origin.route("/private", redirect("/private/?a", status=301))
    origin.serve("/private/", b"index")
    response = edge.get("/private?a")
    assert (response.status, response.headers["Location"]) == (301, "/private/?a")
    assert origin.count("/private/") == 0


def test_a_chain_is_bounded(origin, storage, following):
    edge = following()
    storage.serve("/hop/0", b"end")
    for number in range(1, 6):
        storage.route(f"/hop/{number}", redirect(str(number - 1)))
    origin.route("/five", redirect(f"{storage.link}/hop/4"))
    origin.route("/six", redirect(f"{storage.link}/hop/5"))
    assert edge.get("/five").body == b"end"
    assert failure(edge.get("/six")) == (502, "too_many_redirects")
    assert storage.count("/hop/0") == 1

    storage.stop()
    assert failure(edge.get("/five?down")) == (502, "connection_refused")


def test_no_credential_of_the_client_or_the_zone_leaves_the_origin(origin, storage, following):
    edge = following(["*.storage.test", "127.0.0.1"], request_headers={
        "set": {"X-Origin-Secret": "zone", "User-Agent": "zone"}})
    origin.route("/a", redirect("/b"))
    origin.route("/b", redirect(f"{storage.link}/c"))
    storage.route("/c", redirect(f"{origin.url}/d"))
    origin.serve("/d", b"end", {"Set-Cookie": "a=1", "Content-Location": "/d?sig=1"})
    response = edge.get("/a", {**SECRETS, "Referer": "https://localhost/", "Accept": "text/x"})
    assert response.body == b"end"
    assert "Set-Cookie" not in response.headers and "Content-Location" not in response.headers

    first, second, back = origin.seen()
    assert all(first.headers[name] == value for name, value in SECRETS.items())
    assert second.headers["X-Origin-Secret"] == "zone"
    assert "Authorization" not in second.headers and "Cookie" not in second.headers
    for request in (storage.seen()[0], back):
        assert {name.lower() for name, _ in request.headers.pairs} == {
            "host", "accept", "accept-encoding", "via", "cdn-loop"}


def test_a_buckets_signature_stays_with_the_bucket(origin, storage, following):
    edge = following(url=f"{origin.url}/films", s3={
        "bucket": "films", "access_key": "AKID", "secret_key": "s" * 20, "session_token": "t" * 20})
    origin.route("/films/a", redirect(f"{storage.link}/a", status=307))
    storage.serve("/a", b"film")
    assert edge.get("/a").body == b"film" and edge.get("/a").hit
    assert "AKID" in origin.seen()[0].headers["Authorization"]
    assert not [name for name, _ in storage.seen()[0].headers.pairs
                if name.lower().startswith(("x-amz", "authorization"))]


def test_where_one_user_is_sent_is_not_shown_to_the_next(origin, storage, following):
    listed = {"urls": origin.url, "follow_redirects": {"hosts": "*.storage.test", "public": True}}
    edge = following(routes=[{"paths": "/public/*", "origin": listed},
                             {"paths": "/forced/*", "cache": "force"}])
    storage.serve("/blob", b"content", {"Cache-Control": "public, max-age=600"})
    storage.serve("/plain", b"content")
    cookie, token = {"Cookie": "user=1"}, {"Authorization": "Bearer 1"}
    for number, (folder, sent, said, is_shared) in enumerate([
            ("", {}, None, True), ("", {}, "no-cache", True),
            ("", {}, "private, max-age=60", False), ("", {}, "no-store", False),
            ("", cookie, None, False), ("", cookie, "max-age=0", False),
            ("", cookie, "max-age=60", True), ("", token, None, False),
            ("", token, "max-age=60", False), ("", token, "public", True),
            ("/forced", cookie, "no-store", True), ("/forced", token, None, False),
            ("/public", token, "private", True)]):
        path, target = f"{folder}/{number}", "/plain" if folder == "/public" else "/blob"
        origin.route(path, redirect(storage.link + target, {"Cache-Control": said}))
        assert edge.get(path, sent).body == b"content"
        assert edge.get(path).hit == is_shared, (folder, sent, said)

    @origin.route("/greeting")
    def _(request):
        redirect(f"{storage.link}/{request.headers['X-Language']}", {"Vary": "X-Language"})(request)

    for language in ("en", "fr"):
        storage.serve(f"/{language}", language)
    assert [edge.get("/greeting", {"X-Language": language}).text
            for language in ("en", "fr", "en")] == ["en", "fr", "en"]
    assert origin.count("/greeting") == 2


def test_ranges_refills_and_retries_each_get_a_new_link(origin, storage, following):
    body = Seeded(12 * MIB)
    numbers, valid, cuts = itertools.count(), set(), [9 * MIB + 5]

    @origin.route("/blob")
    def _(request):
        valid.add(link := f"sig={next(numbers)}")
        redirect(f"{storage.link}/object?{link}", status=307)(request)

    @storage.route("/object")
    def _(request):
        """A link works once, and the first response to reach the cut ends there."""
        if request.query not in valid:
            return request.respond(403, body="expired")
        valid.remove(request.query)
        first, _, last = request.headers.get("Range", "0-").removeprefix("bytes=").partition("-")
        is_cut = cuts and int(first) < cuts[0] < int(last or len(body))
        Static(body, cut_at=cuts.pop() if is_cut else None)(request)

    edge = following()
    for start in (5 * MIB, 0, 12 * MIB - 100):
        response = edge.get("/blob", {"Range": f"bytes={start}-{start + 99}"})
        assert (response.status, response.body) == (206, bytes(body[start:start + 100]))
    assert all("Range" in request.headers for request in storage.seen())

    edge.get("/blob").check(body)
    assert edge.metric("ringside_fill_retries_total") >= 1
    asked = origin.count()
    edge.get("/blob").check(body)
    assert origin.count() == asked
    assert len({request.query for request in storage.seen()}) == storage.count()


def test_a_link_that_arrives_expired_is_asked_for_once_more(origin, storage, following):
    @origin.route("/*")
    def _(request):
        is_new = request.headers.get("Cache-Control") == "no-cache" and request.path == "/cached"
        redirect(storage.link + ("/new" if is_new else "/old"))(request)

    storage.serve("/old", b"expired", status=403)
    storage.serve("/new", b"content")
    edge = following()
    assert edge.get("/cached").body == b"content"
    assert edge.get("/denied").status == 403
    assert origin.count("/denied") == 2


def test_tls_is_verified_and_never_given_up(make_origin, storage, dns, following):
    origin, secure = make_origin(tls=True), make_origin(tls=certificate("good.storage.test"))
    dns.records["good.storage.test"] = dns.records["bad.storage.test"] = ["127.0.0.1"]
    secure.serve("/a", b"content")
    edge = following(url=origin.url, more={"ca_file": authority().cert})
    origin.route("/good", redirect(f"//good.storage.test:{secure.port}/a"))
    origin.route("/bad", redirect(f"https://bad.storage.test:{secure.port}/a"))
    origin.route("/plain", redirect(f"{storage.link}/a"))
    origin.route("/self", redirect(f"https://good.storage.test:{edge.address('tls')[1]}/a"))
    assert edge.get("/good").body == b"content"
    assert failure(edge.get("/bad")) == (502, "tls_certificate_error")
    assert edge.get("/plain").status == 302 and not storage.count()
    assert failure(edge.get("/self")) == (502, "destination_ip_prohibited")

"""Origins that break rules which browsers forgive, and origins that name themselves."""
import gzip

import pytest

from harness import Cut
from harness.fronting import NO_STORE, fronting

CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
TEXT = b"".join(b"%d\n" % number for number in range(30_000))
PACKED = gzip.compress(TEXT)


def test_an_untidy_response_is_served_and_its_connection_is_not_reused(origin, make_edge):
    answers = [b"HTTP/1.1 200 OK\nContent-Length: 2\n\nhi",
               b"HTTP/1.1 200 OK\r\nA : b\r\n c\r\nContent-Length: 2\r\n\r\nhi",
               b"HTTP/1.1 100 Continue\n\nHTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nhi",
               CHUNKED + b"2 \r\nhi\r\n0\r\n\r\n",
               CHUNKED + b"2\r\nhi\r\n0\r\n\n"]
    origin.route("/", lambda request: request.raw(answers[int(request.query)]))
    client = make_edge(origin.url, workers=1).client()
    for number in [*range(len(answers)), 0]:
        assert client.get(f"/?{number}").body == b"hi"
    assert origin.connections == len(answers) + 1


def test_a_chunked_body_is_whole_from_its_last_chunk_on(origin, edge):
    @origin.route("/*")
    def _(request):
        request.raw(CHUNKED + b"2\r\nhi\r\n0" + (b"\r\n" if request.path == "/whole" else b""))
        request.close()

    assert edge.get("/whole").body == b"hi"
    with pytest.raises(Cut):
        edge.get("/cut")


def test_gzip_is_inflated_unless_data_is_missing_or_wrong(origin, edge):
    def inflated(name, body):
        origin.serve(name, body, {"Content-Encoding": "gzip"})
        return edge.get(name).body

    assert inflated("/empty", b"") == b""
    assert inflated("/newline", PACKED + b"\n") == TEXT
    assert inflated("/padded", PACKED + bytes(40_000)) == TEXT
    assert inflated("/comment", PACKED + b"<!-- cached -->") == TEXT
    assert inflated("/no-trailer", PACKED[:-8]) == TEXT
    assert inflated("/half-a-trailer", PACKED[:-3]) == TEXT
    assert inflated("/two-members", PACKED + PACKED) == TEXT + TEXT
    broken = [PACKED[:-9], PACKED + PACKED[:20], PACKED[:-8] + bytes(8), TEXT]
    for number, body in enumerate(broken):
        with pytest.raises(Cut):
            inflated(f"/broken{number}", body)


def test_a_raw_target_is_the_same_url_as_its_escaped_form(origin, client, protocol):
    origin.serve("/%C3%A9", b"found")
    raw = "/é?q=é" if protocol == "h2" else "/é?q=é".encode().decode("latin-1")
    assert client.get(raw).body == b"found"
    assert client.get("/%C3%A9?q=%C3%A9").body == b"found"
    assert [request.target for request in origin.seen()] == ["/%C3%A9?q=%C3%A9"]


def redirector(origin, edge):
    """Gives a function: what a client sees of a field that the origin sends."""
    def seen(value, name="Location", **options):
        origin.serve("/app/from", b"", {name: value, **NO_STORE}, status=302)
        return edge.get("/from", {"Host": "cdn.test"}, **options).headers[name]
    return seen


def test_references_to_the_origin_become_references_to_the_site(origin, make_edge):
    urls = f"{origin.url}/app", "http://127.0.0.1:1/mirror"
    edge = make_edge(**fronting(*urls, host="inner.test"))
    seen = redirector(origin, edge)
    rewritten = {
        f"{origin.url}/app/a?b#c": "/a?b#c",
        f"//{origin.authority}/app/a": "/a",
        "HTTP://Inner.test:80/app/a b": "/a b",
        f"http://inner.test:{origin.port}/app/": "/",
        "http://127.0.0.1:1/mirror/a": "/a",
        "/app": "/",
        "/app?a": "/?a",
        "/app/app/a": "/app/a",
        "/app//elsewhere.test": "/.//elsewhere.test",
        "/app/\\elsewhere.test": "/./\\elsewhere.test",
        "https://cdn.test/app/a": "https://cdn.test/a",
        "https://inner.test/app/a": "https://cdn.test/a",
    }
    kept = ["a", "../app/a", "/apple", "http://inner.test/other", "http://inner.test:81/app/a",
            "http://inner.test.example/app/a", "http://inner.test@other.test/app/a",
            "https://other.test/app/?next=http://inner.test/app/", "app://inner.test/app/a"]
    assert {given: seen(given) for given in rewritten} == rewritten
    assert [seen(given) for given in kept] == kept
    assert seen("http://inner.test/app/a", "Content-Location") == "/a"
    assert seen("5; URL=http://inner.test/app/a", "Refresh") == "5; URL=/a"
    assert seen("0;url='/app/a'", "Refresh") == "0;url='/a'"
    assert seen("5", "Refresh") == "5"


def test_a_stored_redirect_suits_every_host_and_scheme(origin, edge, protocol):
    origin.serve("/docs", b"", {"Location": f"{origin.url}/docs/"}, status=301)
    for host in ["a.test", "b.test:8080"] * 2:
        response = edge.get("/docs", {"Host": host}, protocol=protocol)
        assert response.headers["Location"] == "/docs/"
    assert origin.count() == 2


def test_a_rewritten_location_is_invalidated(origin, make_edge):
    page = origin.serve("/app/page", b"old")
    origin.serve("/app/form", b"", {"Location": f"{origin.url}/app/page"}, status=303)
    edge = make_edge(f"{origin.url}/app")
    assert edge.get("/page").body == b"old"
    page.replace(b"new")
    edge.request("POST", "/form")
    assert edge.get("/page").body == b"new"


def test_rewriting_can_be_turned_off(origin, make_edge):
    edge = make_edge(**fronting(f"{origin.url}/app", rewrite_locations=False))
    assert redirector(origin, edge)(f"{origin.url}/app/a") == f"{origin.url}/app/a"

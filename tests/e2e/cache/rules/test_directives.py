"""Which directives govern a response, and when stale content may stand in."""
import pytest

from harness import Gate

CC, CDN, SURROGATE = "Cache-Control", "CDN-Cache-Control", "Surrogate-Control"

# A response that arrives older than its lifetime of 60 s is stale without any waiting.
STALE = {"Age": "100"}


@pytest.mark.parametrize("rows", [
    pytest.param([
        ({CDN: "max-age=5000", CC: "max-age=100"}, 5000),
        ({CDN: "max-age=100", CC: "s-maxage=5000"}, 100),
        ({CDN: "max-age=5000", CC: "no-store"}, 5000),
        ({CDN: "max-age=5000", CC: None, "Expires": "0"}, 5000),
        ({CDN: "max-age=5000", "Age": "4000"}, 1000),
        ({CDN: 'other=(1 "a");b, max-age=5000'}, 5000),
        ({CDN: "max-age=5000, &", CC: "max-age=100"}, 100),
        ({CDN: 'max-age="5000"'}, None),
        ({CDN: "max-age=0"}, None),
        ({CDN: "no-store"}, None),
        ({CDN: "no-cache"}, None),
        ({CDN: "private"}, None),
    ], id=CDN),
    pytest.param([
        ({SURROGATE: "max-age=5000", CC: "no-store"}, 5000),
        ({SURROGATE: "max-age=100, max-age=5000;ringside"}, 5000),
        ({SURROGATE: "max-age=5000;other", CC: "max-age=100"}, 100),
        ({SURROGATE: "max-age=100", CDN: "max-age=5000"}, 5000),
        ({SURROGATE: "max-age=5000", CC: "private"}, None),
        ({SURROGATE: "no-store"}, None),
    ], id=SURROGATE),
])
def test_a_targeted_field_decides_the_lifetime(origin, edge, rows):
    client = edge.client()
    for number, (headers, ttl) in enumerate(rows):
        origin.serve(f"/{number}", headers=headers)
        client.get(f"/{number}")
        again = client.get(f"/{number}")
        assert origin.count(f"/{number}") == (1 if ttl else 2), headers
        assert not ttl or ttl - 60 < again.cache_status["ttl"] <= ttl, headers


def test_the_client_gets_the_cache_control_that_was_meant_for_it(origin, edge):
    origin.serve("/a", headers={CDN: "max-age=5000", SURROGATE: "max-age=5000", CC: "no-store"})
    client = edge.client()
    client.get("/a")
    hit = client.get("/a")
    assert hit.hit
    assert hit.headers[CC] == "no-store"
    assert hit.headers[CDN] == "max-age=5000"
    assert SURROGATE not in hit.headers
    assert origin.seen("/a")[0].headers["Surrogate-Capability"].startswith("ringside=")


@pytest.mark.parametrize("headers", [
    {CC: "max-age=60, stale-while-revalidate=600"},
    {CDN: "max-age=60, stale-while-revalidate=600"},
    {SURROGATE: "max-age=60+600"},
], ids=[CC, CDN, SURROGATE])
def test_stale_content_is_served_while_it_is_revalidated(origin, edge, headers):
    page = origin.serve("/a", b"old", {**headers, **STALE})
    client = edge.client()
    client.get("/a")
    page.replace(b"new")
    page.gate = Gate()
    assert client.get("/a").body == b"old"
    page.gate.wait_reached()


def test_an_unreachable_origin_is_covered_unless_the_response_forbids_it(origin, edge):
    covered = {
        "max-age=60": True,
        "s-maxage=60, stale-if-error=600": True,
        "max-age=60, stale-if-error=10": False,
        "max-age=60, must-revalidate": False,
        "max-age=60, proxy-revalidate": False,
        "max-age=60, no-cache": False,
        "s-maxage=60": False,
        "max-age=0": False,
    }
    client = edge.client()
    for number, directives in enumerate(covered):
        origin.serve(f"/{number}", headers={CC: directives, **STALE})
        client.get(f"/{number}")
    origin.stop()
    for number, directives in enumerate(covered):
        status = client.get(f"/{number}").status
        assert status in ((200,) if covered[directives] else (502, 503, 504)), directives


@pytest.mark.parametrize("directives, error, status", [
    ("max-age=60", 500, 500), ("max-age=60, stale-if-error=600", 500, 200),
    ("max-age=60", 502, 200), ("max-age=60", 503, 200), ("max-age=60", 504, 200),
    ("max-age=60, must-revalidate", 503, 503)])
def test_which_errors_from_the_origin_are_hidden(origin, edge, directives, error, status):
    origin.serve("/a", headers={CC: directives, **STALE})
    client = edge.client()
    client.get("/a")
    origin.route("/a", lambda request: request.respond(error))
    assert client.get("/a").status == status

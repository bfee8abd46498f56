"""docs/recipes/drupal.md, before an origin that sends the fields that Drupal does."""
import pytest
from site_recipes import NODE, Site

pytestmark = pytest.mark.release_only


def drupal(request):
    if "SESS" in request.headers.get("Cookie", ""):
        request.respond(200, {"Cache-Control": "must-revalidate, no-cache, private"}, b"member")
        return
    number = request.path.rpartition("/")[2]
    request.respond(200, {
        "Cache-Control": "max-age=86400, public", "Vary": "Cookie",
        "Expires": "Sun, 19 Nov 1978 05:00:00 GMT",
        "Cache-Tags": " ".join([f"node:{number}", *(f"config:block.{n}" for n in range(900))]),
    }, b"visitor")


def test_visitors_share_pages_until_drupal_purges_their_tags(make_edge, origin):
    origin.route("/*", drupal)
    site = Site(make_edge, "drupal", origin.url)

    def hits():
        return [site.get(f"/node/{number}").hit for number in (1, 10)]

    assert hits() == [False, False]
    page = site.get("/node/1?utm_source=mail", "_ga=1; has_js=1")
    assert page.hit and page.headers["Cache-Control"] == "private, no-cache"
    assert "Cache-Tags" not in page.headers and "Surrogate-Key" not in page.headers
    assert site.get("/node/1", "_ga=1; SSESS0a=b").text == "member"
    assert site.get("/node/1").text == "visitor"

    assert site.get("/core/misc/drupal.js").headers["Cache-Control"] == "max-age=86400, public"
    assert site.get("/core/misc/drupal.js", "SSESS0a=b").hit
    assert site.get("/core/install.php", "SSESS0a=b").text == "member"
    assert site.get("/system/files/a.pdf", "SSESS0a=b").text == "member"

    assert site.purge("BAN", "/tags", {"Host": NODE, "Cache-Tags": "node_list node:1"}) == 200
    assert hits() == [False, True]
    assert site.purge("PURGE", "/node/10", {}) == 200
    assert hits() == [True, False]
    assert site.purge("BAN", "/site", {"Host": NODE}) == 200
    assert hits() == [False, False]

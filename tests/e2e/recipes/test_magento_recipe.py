"""docs/recipes/magento.md, before an origin that sends the fields that Magento does."""
import pytest
from site_recipes import NODE, Site

pytestmark = pytest.mark.release_only

PUBLIC = "max-age=86400, public, s-maxage=86400"
PRIVATE = "max-age=0, must-revalidate, no-cache, no-store"
TRADE = "PHPSESSID=trade; X-Magento-Vary=t"


def magento(request):
    """Renews the session on every response. The session "trade" has prices of its own."""
    is_trade = "PHPSESSID=trade" in request.headers.get("Cookie", "")
    is_private = request.path.startswith(("/checkout", "/wishlist")) or request.method == "POST"
    fields = [("Cache-Control", PRIVATE if is_private else PUBLIC), ("Pragma", "cache"),
              ("X-Magento-Tags", f"store,cat_p,cat_p_{request.path[1:].partition('.')[0]}")]
    if not request.path.startswith("/static"):
        fields += [("Set-Cookie", "PHPSESSID=renewed")]
    if is_trade:
        fields += [("Set-Cookie", "X-Magento-Vary=t")]
    request.respond(200, fields, "trade" if is_trade else request.headers.get("Store", "retail"))


def test_each_group_shares_its_own_pages_until_magento_purges_them(make_edge, origin):
    origin.route("/*", magento)
    site = Site(make_edge, "magento", origin.url)

    # The shopper whose group has just changed gets the cookie, and nobody else gets that page.
    assert site.get("/1.html", "PHPSESSID=trade").headers["Set-Cookie"] == "X-Magento-Vary=t"
    for cookie, prices in ("PHPSESSID=a", "retail"), (TRADE, "trade"):
        first, second = site.get("/1.html", cookie), site.get("/1.html", f"_ga=1; {cookie}")
        assert (first.text, first.hit, second.text, second.hit) == (prices, False, prices, True)
        assert second.headers["Cache-Control"] == "no-store"
        assert "Set-Cookie" not in second.headers and "X-Magento-Tags" not in second.headers

    for method, path in ("GET", "/checkout/cart/"), ("GET", "/wishlist/"), ("POST", "/login"):
        for _ in range(2):
            response = site.request(method, path)
            assert not response.hit and response.headers["Set-Cookie"] == "PHPSESSID=renewed"

    assert [site.get("/graphql?query=a", Store=name).text for name in ("de", "fr")] == ["de", "fr"]
    assert site.get("/graphql?query=a", Store="de").hit
    assert not site.get("/graphql?query=a", Store="de", Authorization="Bearer a").hit
    assert site.get("/static/a.js").headers["Cache-Control"] == PUBLIC
    assert site.get("/static/a.js", TRADE).hit

    def purge(pattern):
        assert site.purge("PURGE", "/", {"Host": NODE, "X-Magento-Tags-Pattern": pattern}) == 200
        return [site.get("/1.html").hit, site.get("/1.html", TRADE).hit, site.get("/10.html").hit]

    site.get("/10.html")
    assert purge("((^|,)cat_p_1(,|$))|((^|,)cat_c_p_3(,|$))") == [False, False, True]
    assert purge(".*") == [False, False, False]

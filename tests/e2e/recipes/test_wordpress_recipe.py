"""docs/recipes/wordpress.md, before Debian's WordPress."""
import re
import urllib.parse

import pytest
import wordpress
from recipe import blocks
from site_recipes import Site

pytestmark = [pytest.mark.lengthy, pytest.mark.release_only]

URL = "https://blog.example.com"
POST = "/hello-world/"


class Browser:
    """Keeps cookies, and starts with one of analytics."""

    def __init__(self, site):
        self.site, self.cookies = site, {"_ga": str(id(self))}

    def visit(self, target, form=None):
        headers = {"Cookie": "; ".join(f"{name}={value}" for name, value in self.cookies.items())}
        if form:
            headers["Content-Type"] = "application/x-www-form-urlencoded"
        response = self.site.request("POST" if form else "GET", target.removeprefix(URL), headers,
                                     form and urllib.parse.urlencode(form))
        for line in response.headers.all("Set-Cookie"):
            name, _, value = line.partition(";")[0].partition("=")
            self.cookies[name] = value
            if "Max-Age=0" in line:
                del self.cookies[name]
        return response


def is_shared(response):
    """A request that comes while the first response is still being stored joins its fetch."""
    return response.hit or "collapsed" in response.cache_status


def visitors_share_pages_and_files(site):
    assert site.edge.get(POST, {"Host": site.host}).headers["Location"] == URL + POST
    first = Browser(site).visit(POST)
    assert (first.status, is_shared(first)) == (200, False) and "Welcome to WordPress" in first.text
    assert is_shared(Browser(site).visit(f"{POST}?utm_source=mail"))
    assert [is_shared(site.get("/wp-includes/js/wp-embed.js")) for _ in range(2)] == [False, True]


def log_in(site):
    editor = Browser(site)
    assert editor.visit("/wp-admin/").headers["Location"].startswith(f"{URL}/wp-login.php")
    assert editor.visit("/wp-login.php").status == 200
    response = editor.visit("/wp-login.php", {"log": wordpress.USER, "pwd": wordpress.PASSWORD,
                                              "testcookie": 1})
    assert (response.status, response.headers["Location"]) == (302, f"{URL}/wp-admin/")
    assert "Profile" in editor.visit("/wp-admin/profile.php").text
    return editor


def nobody_else_sees_what_the_editor_sees(site, editor):
    for path in POST, "/":  # one is stored already, and the editor is first to ask for the other
        page = editor.visit(path)
        assert not is_shared(page) and 'id="wpadminbar"' in page.text
        assert "wpadminbar" not in Browser(site).visit(path).text
    assert "For members only" in editor.visit("/diary/").text
    assert Browser(site).visit("/diary/").status == 404
    assert "For members only" in editor.visit("/diary/").text
    assert is_shared(editor.visit("/wp-includes/js/wp-embed.js"))


def a_password_opens_a_post_for_one_reader(site):
    reader = Browser(site)
    assert "Behind the password" not in reader.visit("/locked/").text
    reader.visit("/wp-login.php?action=postpass", {"post_password": "sesame"})
    assert "Behind the password" in reader.visit("/locked/").text
    assert "Behind the password" not in Browser(site).visit("/locked/").text


def an_edit_shows_once_it_is_purged(site, editor):
    nonce = editor.visit("/wp-admin/admin-ajax.php?action=rest-nonce").text
    for title, target, mode in ("Second title", POST, "default"), ("Third title", "/.*", "regex"):
        edit = editor.visit(f"/wp-json/wp/v2/posts/1?_wpnonce={nonce}", {"title": title})
        assert edit.status == 200, edit.text
        assert title not in Browser(site).visit(POST).text
        assert site.purge("PURGE", target, {"X-Purge-Method": mode}) == 200
        assert title in Browser(site).visit(POST).text


def logging_out_returns_to_the_cache(editor):
    link = re.search(r"/wp-login\.php\?action=logout[^'\"]*", editor.visit(POST).text)[0]
    assert editor.visit(re.sub("&amp;|&#038;", "&", link)).status == 302
    page = editor.visit(POST)
    assert is_shared(page) and "wpadminbar" not in page.text


@pytest.mark.time_limit(180)
def test_an_editor_works_on_a_site_that_visitors_get_from_the_cache(make_edge, scratch):
    """One story, since installing WordPress takes longer than all of its steps."""
    with wordpress.running(scratch, URL, blocks("wordpress", "php")[0]) as origin_url:
        site = Site(make_edge, "wordpress", origin_url)
        visitors_share_pages_and_files(site)
        editor = log_in(site)
        nobody_else_sees_what_the_editor_sees(site, editor)
        a_password_opens_a_post_for_one_reader(site)
        an_edit_shows_once_it_is_purged(site, editor)
        logging_out_returns_to_the_cache(editor)

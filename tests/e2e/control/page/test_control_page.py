"""The status page, in Chromium. $RINGSIDE_SCREENSHOT names a file to save a picture of it in."""
import os
import re
import tempfile

import pytest
from selenium import webdriver
from selenium.webdriver.chrome.service import Service

from harness import KIB, Seeded, tool, wait_until

pytestmark = [pytest.mark.release_only, pytest.mark.time_limit(120)]


@pytest.fixture(scope="module")
def chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = tool("chromium")
    options.accept_insecure_certs = True
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        for flag in ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run",
                     "--disable-background-networking", "--disable-component-update",
                     "--disable-sync", "--no-proxy-server", "--window-size=1280,1000",
                     "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
                     f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]:
            options.add_argument(flag)
        service = Service(tool("chromedriver"))
        with webdriver.Chrome(service=service, options=options) as driver:
            yield driver


class Page:
    def __init__(self, driver, hosting):
        self.driver, self.hosting = driver, hosting
        self.url = "https://%s:%d/" % hosting.address
        driver.get_log("browser")
        driver.get(self.url)
        self.wait_for("#state", "token needed")

    def texts(self, selector):
        return self.driver.execute_script(
            "return [...document.querySelectorAll(arguments[0])]"
            ".filter(e => e.checkVisibility()).map(e => e.textContent)", selector)

    def wait_for(self, selector, pattern="", meanwhile=lambda: None):
        def look():
            meanwhile()
            return any(re.search(pattern, text) for text in self.texts(selector))
        wait_until(look, lambda: f"{pattern!r} in {selector}: {self.texts(selector)}")

    def sign_in(self, name):
        self.driver.find_element("id", "token").send_keys(self.hosting.secret(name) + "\n")


@pytest.fixture
def page(chromium, hosting):
    yield Page(chromium, hosting)
    chromium.get("about:blank")


def test_the_page_draws_live_traffic_and_each_ring_and_keeps_markup_as_text(page, hosting, origin):
    markup = "shop.test/<img/src=x/onerror=alert(1)><b>bold</b>"
    origin.serve("/*", Seeded(48 * KIB))
    numbers = iter(range(10**6))
    page.sign_in("read")

    def browse():
        for path in f"/{next(numbers)}", "/popular", "/popular":
            hosting.get("shop", path)
    for plot, pattern in ("requests", "/s"), ("bandwidth", "bit/s"), ("ratio", "%"):
        page.wait_for(f"#{plot} b", rf"^[1-9].*{pattern}$", browse)
        assert page.texts(f"#{plot} .line")
    page.wait_for(".disk .head.probation", "write head", browse)
    assert page.texts(".disk .arc.probation")
    assert page.texts(".disk h3") == [str(hosting.edge.store_path)]

    assert hosting.edge.cli("purge", f"http://{markup}").returncode == 0
    page.wait_for("#recent td", f"^{re.escape(markup)}$")
    assert not page.driver.find_elements("css selector", "img, #recent td *")
    if "RINGSIDE_SCREENSHOT" in os.environ:
        page.driver.save_screenshot(os.environ["RINGSIDE_SCREENSHOT"])

    loaded = page.driver.execute_script(
        "return performance.getEntriesByType('resource').map(entry => entry.name)")
    assert {url.removeprefix(page.url) for url in loaded} == {"page.css", "page.js", "v1/status"}
    complaints = [entry["message"] for entry in page.driver.get_log("browser")]
    assert [text for text in complaints if "status of 401" not in text] == []

    hosting.edge.stop()
    page.wait_for("#state", "no answer")


def test_the_page_shows_what_a_token_allows(page):
    assert not page.texts("main")
    page.sign_in("stranger")
    page.wait_for("#refusal", "not known")
    page.sign_in("shop-read")
    page.wait_for("#state", "ready")
    assert page.texts("#zones td:first-child") == ["shop"]
    assert not page.texts("#disk-section")

    page.driver.find_element("id", "sign-out").click()
    page.driver.refresh()
    page.wait_for("#state", "token needed")


def test_the_page_is_served_with_a_strict_policy(edge):
    policy = edge.control("GET", "/").headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy and "frame-ancestors 'none'" in policy
    assert "unsafe" not in policy and "*" not in policy

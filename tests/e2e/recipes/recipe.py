"""The configurations that the pages of docs/recipes give, as they are written there.

    edge = make_edge(config=recipe("live-hls", {"http://packager.internal:8080": origin.url}))
    edge.get("/live/index.m3u8", {"Host": "live.example.com"})

The flags that Edge passes take the place of the page's listeners, default certificate and stores.
"""
import ipaddress
import re
import urllib.parse

import yaml

from harness import ROOT

RECIPES = ROOT / "docs/recipes"


def blocks(name, language="yaml"):
    """The text of each code block in that language, in the order of the page."""
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```$", (RECIPES / f"{name}.md").read_text())


def recipe(name, local, block=0):
    """A YAML block of the page. `local` maps its addresses and file paths to the test's own."""
    text = blocks(name)[block]
    for written in local:
        assert written in text, f"{name}.md does not have {written}"
    if local:
        longest_first = sorted(local, key=len, reverse=True)
        text = re.sub("|".join(map(re.escape, longest_first)), lambda m: str(local[m[0]]), text)
    settings = yaml.safe_load(text)
    # A mirror goes wherever the name server sends it.
    urls = [url.replace("//*", f"//{settings.get('name_servers')}/") for url in _origins(settings)]
    remote = [url for url in urls if not _is_local(url)]
    assert not remote, f"{name}.md would reach out to {remote}"
    return text


def _origins(value, within=False):
    """Every URL under an `origin` key."""
    if isinstance(value, dict):
        return [url for key, item in value.items()
                for url in _origins(item, within or key == "origin")]
    if isinstance(value, list):
        return [url for item in value for url in _origins(item, within)]
    return [value] if within and "://" in str(value) else []


def _is_local(url):
    host = urllib.parse.urlsplit(url).hostname
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"

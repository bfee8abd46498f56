"""Every link between the pages leads to a file, and to a heading that it has."""
import re

import pytest

from harness import ROOT

pytestmark = pytest.mark.release_only


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text())


def anchors(page):
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")
            for heading in re.findall(r"(?m)^#+ (.*)", prose(page))}


def leads_somewhere(page, link):
    name, _, anchor = link.partition("#")
    target = page.parent / name if name else page
    return target.exists() and (not anchor or anchor in anchors(target))


def test_no_link_is_broken():
    links = [(page, link) for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
             for link in re.findall(r"\]\(([^):\s]+)\)", prose(page))]
    assert links
    assert not [f"{page.name}: {link}" for page, link in links if not leads_somewhere(page, link)]


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert not [page.name for page in ROOT.glob("docs/*.md") if f"(docs/{page.name})" not in readme]

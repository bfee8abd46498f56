"""A test gets a recipe's own text, and cannot start one that still names a remote origin."""
import pytest

import recipe as loader

pytestmark = pytest.mark.release_only

PAGE = """# A site

```yaml
listen: "0.0.0.0:80"
stores: [{path: /var/cache/ringside/store, size: 100GiB}]
zones:
  site:
    hosts: www.example.com
    origin: {urls: [https://app.internal]}
    routes: [{paths: /files/*, origin: https://app.internal:8443}]
```
"""


def test_only_what_the_test_names_is_replaced(make_edge, origin, scratch, monkeypatch):
    (scratch / "site.md").write_text(PAGE)
    monkeypatch.setattr(loader, "RECIPES", scratch)
    local = {"https://app.internal": origin.url, "https://app.internal:8443": origin.url}
    with pytest.raises(AssertionError, match="would reach out to .*app.internal"):
        loader.recipe("site", {"https://app.internal:8443": origin.url})
    with pytest.raises(AssertionError, match="does not have /etc/secret"):
        loader.recipe("site", {**local, "/etc/secret": scratch})

    origin.serve("/files/a", b"local")
    edge = make_edge(config=loader.recipe("site", local))
    assert edge.get("/files/a", {"Host": "www.example.com"}).body == b"local"
    assert {host for _, host, _ in edge.listeners} == {"127.0.0.1"}

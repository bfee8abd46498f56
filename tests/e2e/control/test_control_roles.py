"""The admin listener: tokens, roles, zones, and the audit log."""
import os
import re

from harness import Client, Gate, RawClient, certificate, ringside

RANKS = ["read", "purge", "admin"]

# route: (the least role, whether it concerns the whole node, parameters, status when allowed)
ROUTES = {
    "GET /v1/": ("read", False, "", 200),
    "GET /v1/status": ("read", False, "", 200),
    "GET /v1/metrics": ("read", False, "", 200),
    "GET /v1/explain": ("read", False, "?url=http://shop.test/a", 200),
    "GET /v1/disks": ("read", True, "", 200),
    "GET /v1/cluster": ("read", True, "", 409),
    "GET /v1/cluster/owners": ("read", True, "?url=http://shop.test/a", 409),
    "GET /v1/zones": ("read", True, "", 200),
    "POST /v1/zones": ("admin", True, "", 409),
    "POST /v1/zones/remove": ("admin", True, "?zone=shop", 409),
    "POST /v1/purge": ("purge", False, "?url=http://shop.test/a", 200),
    "GET /v1/feed": ("read", False, "", 404),
    "POST /v1/feed/report": ("read", False, "", 404),
    "POST /v1/feed/purge": ("purge", False, "", 404),
    "GET /v1/feed/survey": ("purge", False, "", 404),
    "POST /v1/warm": ("purge", False, "?url=http://shop.test/a", 200),
    "PUT /v1/put": ("admin", False, "?url=http://shop.test/b", 201),
    "POST /v1/reload": ("admin", True, "", 200),
    "POST /v1/upgrade": ("admin", True, "?timeout_seconds=0", 400),
    "POST /v1/drain": ("admin", True, "", 200),
    "POST /v1/resume": ("admin", True, "", 200),
    "POST /v1/block": ("admin", True, "?network=192.0.2.0/24", 409),
    "POST /v1/unblock": ("admin", True, "?network=192.0.2.0/24", 409),
    "POST /v1/announcer": ("admin", True, "", 409),
    "POST /v1/disks/readmit": ("admin", True, "?path=/absent", 409),
}


def test_each_role_is_refused_what_it_may_not_do(hosting, origin):
    origin.serve("/a")
    listed = hosting.edge.control("GET", "/v1/").json()["routes"]
    assert {f"{r['method']} {r['path']}" for r in listed if r["role"]} == set(ROUTES)
    assert {r["path"] for r in listed if not r["role"]} == {"/", "/page.css", "/page.js"}

    for route, (least, whole_node, query, success) in ROUTES.items():
        method, path = route.split()
        assert hosting.call(None, method, path + query).status == 401
        for role in RANKS:
            for scope in "", "shop-":
                allowed = RANKS.index(role) >= RANKS.index(least) and not (scope and whole_node)
                status = hosting.call(scope + role, method, path + query).status
                assert status == (success if allowed else 403), (route, scope + role)


def test_only_a_whole_token_is_accepted(hosting):
    secret = hosting.secret("admin")
    for value in ["Bearer", f"Bearer {secret[:-1]}", f"Bearer {secret}0", f"Basic {secret}",
                  secret]:
        response = hosting.call(None, "GET", "/v1/status", headers={"Authorization": value})
        assert response.status == 401
        assert response.headers["WWW-Authenticate"].startswith("Bearer")
    assert hosting.call(None, "GET", "/v1/absent").status == 401
    assert hosting.call(None, "GET", "/v1/", headers={"Authorization": f"bearer {secret}"}).json()


def test_a_limited_token_cannot_touch_another_zone(hosting, origin):
    origin.serve("/a", headers={"Surrogate-Key": "news"})
    for zone in "shop", "blog":
        hosting.get(zone, "/a")
    for method, target, body in [
        ("GET", "/v1/status?zone=blog", None),
        ("GET", "/v1/status?zone=absent", None),
        ("GET", "/v1/explain?url=http://blog.test/a", None),
        ("POST", "/v1/warm?url=http://blog.test/a", None),
        ("PUT", "/v1/put?url=http://blog.test/a", b"defaced"),
        ("POST", "/v1/purge", {"url": "http://blog.test/a"}),
        ("POST", "/v1/purge", {"prefix": "http://blog.test/"}),
        ("POST", "/v1/purge", {"zone": "blog"}),
        ("POST", "/v1/purge", {"tag": "news", "zone": "blog"}),
        ("POST", "/v1/purge", {"rules": [{"zone": "shop"}, {"zone": "blog"}]}),
    ]:
        assert hosting.call("shop-admin", method, target, body).status == 403, (target, body)
    assert hosting.get("shop", "/a").hit

    assert hosting.call("shop-purge", "POST", "/v1/purge", {"tag": "news"}).status == 200
    assert not hosting.get("shop", "/a").hit
    untouched = hosting.get("blog", "/a")
    assert untouched.hit and untouched.body == b"hello"


def test_a_limited_token_sees_nothing_of_other_zones_or_the_node(hosting, origin):
    origin.serve("/a")
    for zone in "shop", "blog", "blog":
        hosting.get(zone, "/a")
    hosting.edge.wait_for_metric("ringside_requests_total", equals=3)
    for zone in "shop", "blog":
        hosting.edge.control("POST", "/v1/purge", {"url": f"http://{zone}.test/old"})
    hosting.reload()

    status = hosting.call("shop-read", "GET", "/v1/status").json()
    assert set(status) == {"version", "state", "time_ms", "recent", "traffic", "zone_count",
                           "zones"}
    assert [zone["name"] for zone in status["zones"]] == ["shop"]
    assert (status["zone_count"], status["traffic"]["requests"]["total"]) == (1, 1)
    assert [change["subject"] for change in status["recent"]] == ["shop.test/old"]

    samples = re.findall(r"^\w.*", hosting.call("shop-read", "GET", "/v1/metrics").text, re.M)
    assert samples and all('zone="shop"' in sample for sample in samples)
    explained = hosting.call("shop-read", "GET", "/v1/explain?url=http://shop.test/a")
    assert explained.json()["object"] and str(hosting.edge.store_path) not in explained.text


def test_tokens_follow_a_reload_even_on_an_open_connection(hosting):
    with Client(hosting.address, "tls") as client:
        def status(secret):
            return client.get("/v1/status", {"Authorization": f"Bearer {secret}"}).status
        assert status(hosting.secret("read")) == 200
        hosting.config["admin"]["tokens"][0]["secret"] = "a-new-secret-of-some-length"
        hosting.reload()
        assert status(hosting.secret("read")) == 401
        assert status("a-new-secret-of-some-length") == 200


def test_the_certificate_follows_a_reload(hosting):
    chain, key = certificate("admin.test")
    hosting.config["admin"]["certificates"] = {"chain": chain, "key": key}
    hosting.reload()
    with Client(hosting.address, "tls", server_name="admin.test") as client:
        assert client.get("/").status == 200


def test_remote_callers_cannot_lock_the_socket_out(hosting, origin):
    gate = Gate()
    origin.serve("/slow/*", gate=gate)
    headers = {"Authorization": f"Bearer {hosting.secret('purge')}"}
    with Client(hosting.address, "tls") as client:
        for number in range(64):
            client.start(f"/v1/warm?url=http://shop.test/slow/{number}", headers, "POST")
        gate.wait_reached(64)
        assert hosting.call("read", "GET", "/v1/status").json()["error"]["code"] == "busy"
        assert hosting.edge.control("GET", "/v1/status").status == 200


def test_changes_and_refusals_are_audited_and_reads_are_not(hosting):
    hosting.call("read", "GET", "/v1/status")
    hosting.call("shop-purge", "POST", "/v1/purge", {"soft": True, "rules": [
        {"prefix": "http://shop.test/css/"}, {"tag": "sale", "soft": False}]})
    hosting.call("shop-purge", "POST", "/v1/purge", {"url": "http://blog.test/a"})
    hosting.call("read", "POST", "/v1/drain")
    hosting.call("stranger", "GET", "/v1/metrics")
    hosting.edge.cli("drain")

    records = hosting.audit()
    assert all(re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ", r.pop("time")) for r in records)
    purge = {"from": "127.0.0.1", "token": "shop-purge", "action": "purge", "status": 200}
    assert records == [
        {**purge, "zone": "shop", "kind": "soft-prefix", "subject": "shop.test/css/"},
        {**purge, "zone": "shop", "kind": "tag", "subject": "sale"},
        {**purge, "status": 403, "error": "forbidden", "zone": "blog", "kind": "url",
         "subject": "blog.test/a"},
        {"from": "127.0.0.1", "token": "read", "action": "drain", "status": 403,
         "error": "forbidden"},
        {"from": "127.0.0.1", "action": "metrics", "status": 401, "error": "unauthorized"},
        {"from": "socket", "uid": os.getuid(), "action": "drain", "status": 200},
    ]


def test_a_links_token_stays_out_of_the_audit_log(hosting, origin):
    origin.serve("/a")
    hosting.config["zones"]["blog"]["access"] = [{"signed_link": {"secrets": ["k" * 32]}}]
    hosting.reload()
    link = ringside("sign", "--config", hosting.edge.config_path, "http://blog.test/a").stdout
    assert "?" in link
    for command in "warm", "purge":
        assert hosting.edge.cli(command, link.strip()).returncode == 0
    assert [r["subject"] for r in hosting.audit()[1:]] == ["http://blog.test/a", "blog.test/a"]


def test_strangers_cannot_flood_the_audit_log(hosting):
    with RawClient(hosting.address, "tls") as raw:
        raw.send(b"GET /v1/status HTTP/1.1\r\nHost: a\r\n\r\n" * 300)
        assert {raw.response().status for _ in range(300)} == {401}
    assert hosting.edge.metric("ringside_control_refusals_total") == 300
    assert 20 <= len(hosting.audit()) < 300


def test_a_rotated_audit_log_is_started_anew(hosting):
    hosting.edge.cli("drain")
    hosting.audit_path.rename(hosting.audit_path.with_suffix(".1"))
    hosting.edge.cli("resume")
    assert [record["action"] for record in hosting.audit()] == ["resume"]


def test_without_a_file_the_audit_goes_to_standard_error(edge):
    edge.cli("purge", "--zone", "default")
    assert edge.wait_for_log(r'^ringside: audit: \{.*"action":"purge".*"kind":"zone"')

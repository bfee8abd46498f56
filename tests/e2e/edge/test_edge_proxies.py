"""Behind load balancers and other caches."""
import json

import pytest

from harness import wait_until

PROXY, STRANGER = "127.0.0.8", "127.0.0.20"


@pytest.fixture
def behind(origin, make_edge):
    def start(node=None, **zone):
        origin.serve("/a")
        return make_edge(config={
            "trusted_proxies": ["127.0.0.8/30"], **(node or {}),
            "zones": {"site": {"hosts": "*", "origin": origin.url, **zone}}})
    return start


def test_the_client_is_the_last_hop_that_is_not_trusted(origin, behind):
    edge = behind()
    for source, lines, client in [
        (PROXY, [], PROXY),
        (PROXY, ["192.0.2.1"], "192.0.2.1"),
        (PROXY, ["junk, 192.0.2.9,192.0.2.1 , 127.0.0.9"], "192.0.2.1"),
        (PROXY, ["192.0.2.9", "2001:db8::1", "127.0.0.9"], "2001:db8::1"),
        (PROXY, ["192.0.2.1:4000"], "192.0.2.1"),
        (PROXY, ["[2001:db8::1]:4000"], "2001:db8::1"),
        (PROXY, ["127.0.0.10, 127.0.0.9"], "127.0.0.10"),
        (STRANGER, ["192.0.2.1"], STRANGER),
        (STRANGER, ["junk"], STRANGER),
    ]:
        raw = edge.raw(source=source)
        fields = "".join(f"X-Forwarded-For: {line}\r\n" for line in lines)
        raw.send(f"POST /a HTTP/1.1\r\nHost: a\r\n{fields}\r\n".encode())
        raw.response()
        assert origin.seen()[-1].headers["X-Forwarded-For"] == client, lines


def test_a_report_that_cannot_be_read_is_refused(origin, behind):
    edge = behind(purge_from=PROXY)
    for report in "unknown", "192.0.2.1,", "junk, 127.0.0.9":
        response = edge.request("PURGE", "/a", {"X-Forwarded-For": report}, source=PROXY)
        assert (response.status, response.cache_status["detail"]) == (400, "bad-forwarded-for")


def test_rules_limits_and_the_log_see_the_reported_client(behind, scratch):
    log = scratch / "access.log"
    edge = behind({"access_log": str(log)}, access=[{"deny": "192.0.2.66"}],
                  limits={"request_rate": "1/h", "request_burst": 1})
    clients = ["192.0.2.66", "192.0.2.1", "192.0.2.2", "192.0.2.1"]
    assert [edge.get("/a", {"X-Forwarded-For": client}, source=PROXY).status
            for client in clients] == [403, 200, 200, 429]
    wait_until(lambda: log.read_text().count("\n") == len(clients))
    assert {json.loads(line)["client"] for line in log.read_text().splitlines()} == set(clients)


def test_only_a_proxy_can_report_https(origin, behind):
    edge = behind(https_redirect=True)
    secure = {"X-Forwarded-Proto": "https"}
    assert edge.get("/a", secure, source=PROXY).status == 200
    assert origin.seen()[0].headers["X-Forwarded-Proto"] == "https"
    assert "Location" in edge.get("/a", secure, source=STRANGER).headers
    assert "Location" in edge.get("/a", {"X-Forwarded-Proto": "https, http"}, source=PROXY).headers


def test_fields_for_surrogates_go_only_to_trusted_surrogates(origin, behind):
    edge = behind()
    fields = {"Surrogate-Control": "max-age=600", "Surrogate-Key": "a b", "Cache-Tag": "c"}
    claim = {"Surrogate-Capability": 'child="Surrogate/1.0"'}
    origin.serve("/tagged", b"hello", fields)
    for headers, source in ({}, STRANGER), ({}, PROXY), (claim, STRANGER):
        response = edge.get("/tagged", headers, source=source)
        assert not any(name in response.headers for name in fields)
    edge.wait_for_log(f"{STRANGER} says that it is a cache")
    response = edge.get("/tagged", claim, source=PROXY)
    assert response.hit and {name: response.headers[name] for name in fields} == fields

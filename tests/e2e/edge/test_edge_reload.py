"""Reloading zones and certificates while serving."""
import shutil
import signal
import ssl
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import MIB, PROTOCOLS, Gate, Seeded, authority, certificate, wait_until


def site(origin, label=0, **settings):
    return {"zones": {"site": {"hosts": "*", "origin": origin.url,
                               "response_headers": {"set": {"X-Label": str(label)}}, **settings}}}


def reload(edge, config):
    edge.write_config(config)
    return edge.control("POST", "/v1/reload")


@pytest.mark.tsan
@pytest.mark.time_limit(240)
def test_a_hundred_reloads_under_load_fail_no_request(make_origin, make_edge):
    origins = [make_origin(), make_origin()]
    for origin in origins:
        origin.serve("/hit", b"hello")
        origin.serve("/pass", b"hello", {"Cache-Control": "no-store"})
    edge = make_edge(config=site(origins[0]))
    finished = threading.Event()

    def load(client):
        labels = []
        while not finished.is_set() or not labels:
            for path in ("/hit", "/pass"):
                response = client.get(path)
                assert (response.status, response.body) == (200, b"hello")
                labels.append(int(response.headers["X-Label"]))
        assert labels == sorted(labels) and len(client.connections) == 1

    with ThreadPoolExecutor() as pool:
        loads = [pool.submit(load, edge.client(protocol)) for protocol in PROTOCOLS]
        try:
            for label in range(1, 101):
                assert reload(edge, site(origins[label // 2 % 2], label)).status == 200
                assert edge.get("/hit").headers["X-Label"] == str(label)
        finally:
            finished.set()
        for future in loads:
            future.result()


def test_a_response_outlives_its_zone(origin, make_edge):
    body, gate = Seeded(MIB), Gate(at=1000)
    origin.serve("/video", body, gate=gate)
    edge = make_edge(config=site(origin))
    response = edge.client().open("/video")
    for name in ("second", "third"):
        assert reload(edge, {"zones": {name: {"hosts": name, "origin": origin.url}}}).status == 200
    assert edge.get("/video").status == 421
    gate.open()
    assert response.check(body)


def test_a_reload_keeps_objects_counters_and_origin_connections(origin, make_edge):
    origin.serve("/*")
    edge = make_edge(config=site(origin), workers=1)
    edge.get("/a")
    edge.sighup(site(origin, 1))
    edge.wait_for_log("reloaded: generation 2, 1 zone$")
    assert edge.get("/a").hit and edge.get("/b").headers["X-Label"] == "1"
    assert origin.connections == 1
    edge.wait_for_metric("ringside_requests_total", {"zone": "site"}, equals=3)


def test_a_private_bucket_keeps_its_connections_until_its_keys_change(make_origin, make_edge):
    origin = make_origin(tls=True)
    origin.serve("/*")

    def bucket(access_key):
        return {"zones": {"site": {
            "hosts": "*", "origin": {"urls": f"{origin.url}/media", "ca_file": authority().cert},
            "s3": {"bucket": "media", "region": "eu-west-1", "access_key": access_key,
                   "secret_key": "hunter2"}}}}

    edge = make_edge(config=bucket("OLD"), workers=1)
    for number, access_key in enumerate(["OLD", "OLD", "OLD", "NEW"]):
        assert reload(edge, bucket(access_key)).status == 200
        assert edge.get(f"/{number}").status == 200
        assert f"Credential={access_key}/" in origin.seen()[-1].headers["Authorization"]
    assert [request.connection for request in origin.seen()] == [1, 1, 1, 2]


def test_the_last_of_a_burst_of_sighups_wins(origin, make_edge):
    edge = make_edge(config=site(origin))
    for label in range(20):
        edge.sighup(site(origin, label))
    edge.sighup({**site(origin, "last"), "fill_memory": "64M"})
    edge.wait_for_log("reloaded.*fill_memory")
    assert edge.get("/a").headers["X-Label"] == "last"


@pytest.mark.parametrize("settings, cause", [
    ({"orign": "x"}, "orign"),
    ({"certificates": {"chain": "absent.pem", "key": "absent.key"}}, "absent.pem"),
    ({"origin": {"urls": "https://localhost:1", "ca_file": "absent.pem"}}, "absent.pem"),
])
def test_a_bad_file_leaves_the_old_configuration_running(origin, make_edge, settings, cause):
    edge = make_edge(config=site(origin, "old"))
    edge.sighup({"zones": {"site": {**site(origin, "new")["zones"]["site"], **settings}}})
    edge.wait_for_log(rf"reload failed.*ringside.yaml:\d+: .*{cause}")
    assert edge.get("/a").headers["X-Label"] == "old"
    assert edge.metric("ringside_reloads_total", {"result": "failed"}) == 1


def test_settings_that_need_a_restart_are_named(origin, make_edge):
    edge = make_edge(config=site(origin))
    edge.sighup({**site(origin, 1), "hot_table_size": "8M", "access_log": "log", "workers": 7})
    edge.wait_for_log("only a restart applies hot_table_size, access_log$")
    assert edge.get("/a").headers["X-Label"] == "1"


def test_client_timeouts_follow_a_reload(origin, make_edge):
    edge = make_edge(config={**site(origin), "client_timeouts": {"idle": "1h"}})
    assert reload(edge, {**site(origin), "client_timeouts": {"idle": "50ms"}}).status == 200
    raw = edge.raw()
    raw.send(b"GET /a HTTP/1.1\r\nHost: localhost\r\n\r\n")
    assert raw.response().status == 404 and raw.read_to_end() == b""


def test_a_renewed_certificate_is_served_without_dropping_a_connection(origin, make_edge, scratch):
    def install(source):
        return [shutil.copy(path, scratch / name) for path, name in zip(source, ("pem", "key"))]
    edge = make_edge(origin, identity=install(certificate()))
    earlier = edge.client("tls")
    earlier.get("/a")
    install(certificate("renewed.example"))
    edge.sighup()
    edge.wait_for_log("reloaded")
    assert edge.get("/a", protocol="tls", server_name="renewed.example").status == 404
    with pytest.raises(ssl.SSLCertVerificationError):
        edge.get("/a", protocol="tls")
    assert earlier.get("/a").status == 404 and len(earlier.connections) == 1


def test_each_zone_brings_its_certificate(origin, make_edge):
    hosts = {"one": "one.example", "two": "*.two.example"}
    edge = make_edge(config={"zones": {name: {
        "hosts": host, "origin": origin.url,
        "certificates": dict(zip(("chain", "key"), certificate(host)))}
        for name, host in hosts.items()}})
    for name in ("one.example", "www.two.example"):
        assert edge.get("/a", protocol="tls", server_name=name, host=name).status == 404
    assert edge.get("/a", protocol="tls", server_name="localhost").status == 421
    assert edge.metric("ringside_tls_certificate_expiry_timestamp_seconds") > 0


def test_status_shows_a_failed_reload_and_what_waits_for_a_restart(origin, make_edge):
    def standing():
        return edge.control("GET", "/v1/status").json().get("reload")

    edge = make_edge(config=site(origin))
    assert standing() is None

    assert reload(edge, {**site(origin), "fill_memory": "20M"}).status == 200
    assert "Reload     waiting for a restart: fill_memory\n" in edge.cli("status").stdout
    assert standing()["failure"] is None

    edge.write_config(site(origin, grace="soon"))
    edge.signal(signal.SIGHUP)
    failed = wait_until(lambda: standing()["failure"] and standing())
    assert '"soon" is not a duration' in failed["failure"] and failed["failed_ms"] > 0
    assert failed["needs_restart"] == "fill_memory"
    said = edge.cli("status").stdout
    assert "Reload     failed " in said and failed["failure"] in said

    assert reload(edge, site(origin)).status == 200
    assert standing() is None and "Reload" not in edge.cli("status").stdout

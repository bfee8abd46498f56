"""Metrics and alert rules, as Prometheus's own tool judges them."""
import os
import re
import subprocess

import pytest
import yaml

from harness import MIB, ROOT, Seeded, tool

ALERTS = ROOT / "image/prometheus/alerts.yml"


def promtool(*arguments, text=None):
    result = subprocess.run([tool("promtool"), *arguments], input=text, capture_output=True,
                            text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def families(edge):
    return re.findall(r"^# TYPE (\w+) (\w+)$", edge.control("GET", "/v1/metrics").text, re.M)


def test_metrics_pass_promtool_whatever_the_disks_are_called(make_edge, origin, scratch):
    odd_path = os.fsdecode(os.fsencode(scratch) + b'/a"b\\c\xff')
    edge = make_edge(origin, store=[f"{odd_path}:32M", "ram:32M", "ram:32M"])
    origin.serve("/a")
    edge.get("/a", protocol="tls")
    edge.wait_for_metric("ringside_requests_total")
    text = edge.control("GET", "/v1/metrics").text
    promtool("check", "metrics", text=text)
    series = re.findall(r"^(\w.*) \S+$", text, re.M)
    assert len(series) == len(set(series))
    assert len(edge.control("GET", "/v1/disks").json()["disks"]) == 3


def test_traffic_is_counted_by_zone_origin_and_disk(hosting, origin):
    edge, shop = hosting.edge, {"zone": "shop"}
    origin.serve("/a", Seeded(MIB // 8))
    for zone, path in [("shop", "/a")] * 4 + [("blog", "/absent")]:
        hosting.get(zone, path)
    edge.wait_for_metric("ringside_requests_total", equals=5)

    assert edge.metric("ringside_requests_total", {**shop, "outcome": "hit"}) == 3
    assert edge.metric("ringside_response_bytes_total", {**shop, "outcome": "miss"}) == MIB // 8
    assert edge.metric("ringside_responses_total", {"zone": "blog", "class": "4xx"}) == 1
    assert edge.metric("ringside_hit_ratio", shop) == 0.75
    assert edge.metric("ringside_byte_hit_ratio", shop) == 0.75
    assert edge.metric("ringside_response_latency_seconds_bucket", {**shop, "le": "+Inf"}) == 4
    assert edge.metric("ringside_origin_requests_total", {**shop, "origin": origin.url}) == 1
    assert edge.metric("ringside_origin_latency_seconds_count", shop) == 1

    disk = {"disk": edge.store_path}
    edge.wait_for_metric("ringside_disk_written_bytes_total", disk, at_least=MIB // 8)
    edge.wait_for_metric("ringside_disk_write_latency_seconds_count", disk)
    assert edge.metric("ringside_disk_records", disk) >= 1
    assert edge.metric("ringside_index_bytes", disk) > 0
    assert 0 < edge.metric("ringside_anonymous_memory_bytes") < 2 * edge.own_memory()


def test_many_zones_are_all_scraped_and_status_lists_the_busiest(make_edge, origin):
    edge = make_edge(config={"zones": {
        f"z{number}": {"hosts": f"z{number}.test", "origin": origin.url} for number in range(300)}})
    edge.get("/", host="z299.test")
    edge.wait_for_metric("ringside_requests_total")
    assert edge.metric("ringside_origin_up") == 300
    status = edge.control("GET", "/v1/status").json()
    assert (status["zone_count"], len(status["zones"])) == (300, 100)
    assert status["zones"][0]["name"] == "z299"
    assert "and 200 quieter zones" in edge.cli("status").stdout


@pytest.mark.release_only
def test_every_metric_is_documented_and_no_other(edge):
    manual = "".join(page.read_text() for page in ROOT.glob("docs/*.md"))
    documented = re.findall(r"^\| `((?:ringside|process)_\w+)` \| (\w+) \|", manual, re.M)
    assert sorted(documented) == sorted(families(edge))


@pytest.mark.release_only
def test_alert_rules_name_only_metrics_that_exist(edge):
    promtool("check", "rules", ALERTS)
    exported = set(re.findall(r"^(?:# TYPE )?(\w+)", edge.control("GET", "/v1/metrics").text, re.M))
    assert set(re.findall(r"\b(?:ringside|process)_\w+", ALERTS.read_text())) <= exported


@pytest.mark.release_only
def test_alerts_fire_on_faults_and_not_on_a_healthy_node(edge, origin, scratch):
    origin.serve("/a")
    edge.get("/a")
    healthy = dict(re.findall(r"^(\w.*) (\S+)$", edge.control("GET", "/v1/metrics").text, re.M))
    healthy = {series: f"{float(value):f}+0x70" for series, value in healthy.items()}
    healthy.update({"ringside_cluster_joined": "1x70", 'ringside_peer_up{peer="b"}': "1x70",
                    "ringside_cluster_zones_stale": "0x70"})
    healthy.update({f'ringside_{kind}_session_up{{neighbor="r"}}': "1x70"
                    for kind in ("bgp", "bfd")}, ringside_cluster_differences="0x70")

    def case(faults, expected):
        series = {name: next((values for part, values in faults.items() if part in name), steady)
                  for name, steady in healthy.items()}
        return {"input_series": [{"series": name, "values": v} for name, v in series.items()],
                "interval": "1m",
                "promql_expr_test": [{
                    "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
                    "eval_time": "65m",
                    "exp_samples": [{"labels": f'{{alertname="Ringside{name}"}}', "value": 1}
                                    for name in expected]}]}

    (scratch / "test.yml").write_text(yaml.safe_dump({"rule_files": [str(ALERTS)], "tests": [
        case({}, []),
        case({"_disk_up": "0x70", "_origin_up": "0x70", "checksum_errors": "0+1x70",
              'class="5xx"': "0+600x70", 'outcome="miss"': "0+6000x70", "expiry": "90000+0x70"},
             ["DiskOut", "DiskErrors", "OriginDown", "ZoneWithoutOrigin", "ServerErrors",
              "HitRatioLow", "CertificateExpiring", "ClusterCertificateExpiring"]),
        case({"_joined": "0x70", "_peer_up": "0x70", "_zones_stale": "1x70",
              "_registrations": "0+1x70"},
             ["OutOfCluster", "PeerOff", "ZonesStale", "LeaseFlapping"]),
        case({"_session_up": "0x70", "_differences": "1x70"},
             ["BgpSessionDown", "BfdSessionDown", "MembersDiffer"]),
    ]}))
    promtool("test", "rules", scratch / "test.yml")

"""What `ringside cluster init` makes of a description. test_site_page.py runs the result."""
import re
import subprocess
import sys

import pytest
import yaml

from harness import BINARY, ROOT, certificate, ringside

NODES = {"a": "10.0.0.1", "b": "10.0.0.2", "c": "10.0.0.3"}


def init(folder, description, *options):
    (folder / "site.yaml").write_text(yaml.safe_dump(description, sort_keys=False))
    return ringside("cluster", "init", folder / "site.yaml", folder / "site", *options)


def files(folder):
    return {str(path.relative_to(folder)): path.read_bytes()
            for path in folder.rglob("*") if path.is_file()}


def test_folders_are_complete_private_and_kept_from_run_to_run(scratch):
    (scratch / "tls").mkdir()
    for name, source in zip(["tls/chain.pem", "tls/key.pem"], certificate("localhost")):
        (scratch / name).write_bytes(open(source, "rb").read())
    odd = {"X-A": 'a: "b" # c\\', "X-B": "null", "X-C": "-", "X-D": "é"}
    description = {
        "nodes": {"a": ["fd00::1", "10.0.0.1"], "b": "fd00::2",
                  "c": {"address": "fd00::3", "cluster": {"weight": 7}}},
        "plaintext_port": 7080, "cluster": {"name": "paris"},
        "certificates": {"chain": "tls/chain.pem", "key": "./tls/key.pem"},
        "zones": {"z": {"hosts": "*", "origin": "http://[fd00::9]",
                        "response_headers": {"set": odd}}}}
    result = init(scratch, description)
    assert result.returncode == 0, result.stderr
    site = scratch / "site"
    made = yaml.safe_load((site / "c/ringside.yaml").read_text())
    assert made["zones"] == description["zones"] and made["listen_tls"]
    assert [made["cluster"][key] for key in ("name", "weight", "listen_plaintext")] == [
        "paris", 7, "[fd00::3]:7080"]
    assert "a=https://[fd00::1]:2380,b=" in (site / "c/etcd.env").read_text()
    assert set(files(site / "a")) == {"ringside.yaml", "ca.crt", "node.crt", "node.key", "etcd.env",
                                      "install", "tls/chain.pem", "tls/key.pem"}
    assert not any(path.stat().st_mode & 0o077 for path in site.glob("[abc]/**/*"))

    before = files(site)
    description["nodes"]["d"] = "fd00::4"
    assert init(scratch, description).returncode == 0
    assert before.items() <= files(site).items() and "etcd.env" not in files(site / "d")

    before = files(site / "a"), files(site / "d")
    description["nodes"]["d"] = {"address": "fd00::4", "etcd": True}
    assert "add --join d" in init(scratch, description).stderr
    description["nodes"]["d"] = {"address": "fd00::4", "wokers": 2}
    description["workers"] = 3
    assert re.search("for d: .*wokers.*workers", init(scratch, description).stderr)
    assert (files(site / "a"), files(site / "d")) == before

    description["nodes"]["d"] = "fd00::5"
    assert init(scratch, description).returncode == 0
    assert files(site / "a")["node.crt"] == before[0]["node.crt"]
    assert files(site / "d")["node.crt"] != before[1]["node.crt"]


def test_the_appliance_takes_its_folder(scratch):
    text = re.search(r"# appliances.yaml\n(.*?)```", (ROOT / "docs/site.md").read_text(), re.S)[1]
    description = {**yaml.safe_load(text), "service_addresses": "192.0.2.1",
                   "anycast": {"asn": 65001, "neighbors": [{"address": "10.0.0.1", "asn": 65000}]}}
    assert init(scratch, description).returncode == 0
    assert set(files(scratch / "site/edge2")) == {"ringside.yaml", "ca.crt", "node.crt", "node.key"}
    (scratch / "ringside").symlink_to(BINARY)
    printed = subprocess.check_output([sys.executable, "-B", "-c", """
import pathlib, sys
from ringside_appliance import machine, plan
box = plan.Plan(pathlib.Path(sys.argv[1]))
print(box.problems, machine.etcd_environment(box.machine, ""), machine.network_files(box.machine),
      box.bird, all(path.exists() for path in box.cluster_files().values()))
""", scratch / "site/edge2"], text=True, cwd=ROOT / "image/appliance", env={"PATH": str(scratch)})
    assert printed.startswith("[] ETCD_NAME=edge2") and printed.endswith("True\n")
    for expected in "edge3=https://10.0.0.13:2380", "Address=10.0.0.12/24", "router id 10.0.0.12":
        assert expected in printed


@pytest.mark.parametrize("description, complaint", [
    ({}, '"nodes" must give 1 to 255 names'),
    ({"nodes": {"..": "10.0.0.1"}}, "is not a name"),
    ({"nodes": {"a": "edge.example.com"}}, "site.yaml:2: a needs an address"),
    ({"nodes": {"a": "10.0.0.1", "b": "10.0.0.1"}}, "another node has the address"),
    ({"nodes": {"a": ["10.0.0.1", "10.0.0.2"]}}, "at most one address for IPv4"),
    ({"nodes": {"a": {"address": "10.0.0.1", "etcd": False}}}, "no node runs etcd"),
    ({"nodes": NODES, "certificates": {"chain": "x.pem", "key": "x.key"}}, "x.pem"),
])
def test_a_wrong_description_is_explained_and_makes_no_folder(scratch, description, complaint):
    result = init(scratch, description)
    assert result.returncode == 1 and complaint in result.stderr
    assert not (scratch / "site/a").exists()

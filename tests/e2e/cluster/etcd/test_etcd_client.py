"""Runs etcd_client.c against the lab's etcd."""
import os

from harness import ROOT, unavailable


def test_the_client_works_against_a_real_etcd(make_cluster):
    program = ROOT / os.environ.get("ETCD_CLIENT",
                                    "build/release/tests/e2e/cluster/etcd/etcd_client")
    if not program.exists():
        unavailable("needs the program that make test-cluster builds")
    cluster = make_cluster(0, config={"cluster": {"lease": "60s", "etcd": {"timeout": "20s"}}})
    files = [cluster.add_node(start=False).config_path for _ in range(4)]

    assert "[       OK ]" in cluster.nodes[0].host.run(program, *files)

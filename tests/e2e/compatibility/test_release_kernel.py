"""XDP across versions: pinned maps are taken over, and flows cross the tunnel."""
import json

import pytest

from harness import BINARY, KIB, Seeded, tool, wait_until
from harness.cluster import Lab
from harness.network import HostedEdge
from harness.xdp import (CLIENT, CLIENT6, LISTENERS, SERVICES, add_client, add_services, attached,
                         bpf_file_system, counted, fetch, send_syn, xdp_status)
from versions import command, switch

pytestmark = pytest.mark.time_limit(120)

BODY = Seeded(100 * KIB)


@pytest.fixture(scope="module")
def lab():
    with Lab(etcd_members=1) as lab:
        lab.router = lab.lan_host("router")
        for family in "ipv4", "ipv6":
            lab.router.sysctl(f"net.{family}.conf.all.forwarding", 1)
        lab.client = add_client(lab, lab.router, "access")
        yield lab


@pytest.fixture
def site(lab, binaries):
    """Two nodes that steer, one with each binary. The router sends everything to the first."""
    with bpf_file_system() as mount, lab.cluster(nodes=0, zone={"sharding": "local"}) as cluster:
        cluster.origin.serve("/a", BODY)
        for name, binary in zip("ab", binaries):
            host = lab.lan_host(name)
            add_services(host)
            host.ip(*(f"route add default via {address}"
                      for address in (lab.router.address, lab.router.address6)))
            lab.lan.host.run(tool("ethtool"), "-K", host.port, "gro", "on")  # for XDP_TX on veth
            node = cluster.add_node(name, host=host, binary=binary, **LISTENERS, config={
                "service_addresses": SERVICES, "cluster": {"lease": "30s"},
                "kernel": {"interfaces": "eth0", "sockmap": True, "pin_directory": mount / name},
            }, environment={"LIBXDP_BPFFS": str(mount)})
            node.pins = mount / name
        first = cluster["a"].host
        lab.router.ip(*(f"route replace {service} via {address}"
                        for service, address in zip(SERVICES, [first.address, first.address6])))
        wait_for_steering(cluster)
        yield cluster


def wait_for_steering(cluster):
    for node in cluster.nodes:
        wait_until(lambda: [member["reachable"] and member["buckets"] > 0 for member in
                            xdp_status(node)["steering"]["members"]] == [True, True],
                   lambda: xdp_status(node))


def bpftool(node, *words):
    return json.loads(node.host.run(tool("bpftool"), "--json", *words))


def flow_table(node):
    return [entry["value"] for entry in bpftool(node, "map", "dump", "pinned",
                                                node.pins / "flows_v1")]


def pinned_maps(node):
    """{name: the kernel's id and the layout}"""
    return {pin.name: {key: value for key, value in bpftool(node, "map", "show", "pinned",
                                                            pin).items()
                       if key in ("id", "type", "bytes_key", "bytes_value")}
            for pin in node.pins.glob("*_v[0-9]*")}


def test_flows_are_steered_through_the_tunnel_to_the_other_version(lab, site):
    a, b = site.nodes
    # Members have settled, which takes longer than a silent one is given.
    for node in a, b:
        assert [each["state"] for each in xdp_status(node)["steering"]["members"]] == ["active"] * 2
    assert flow_table(a) == flow_table(b)
    for service in SERVICES * 20:
        assert fetch(lab.client, service).check(BODY)
    assert counted(a, "owner") > 0
    for node in a, b:
        wait_until(lambda: a.metric("ringside_requests_total")
                   + b.metric("ringside_requests_total") == 40)
        assert node.metric("ringside_requests_total") > 0


def test_pinned_maps_are_taken_over(lab, site, binaries):
    a, b = site.nodes
    for address in CLIENT, CLIENT6:
        command(a, "block", address)
    send_syn(lab.client, SERVICES[0])
    dropped = wait_until(lambda: counted(a, "blocked"))
    maps, flows, program = pinned_maps(a), flow_table(a), attached(a.host)
    blocked = xdp_status(a)["blocked"]

    switch(a, binaries[1])

    wait_for_steering(site)
    now = pinned_maps(a)
    for name in "blocked_ipv4_v1", "blocked_ipv6_v1", "flows_v1", "xdp_counts_v1", "verdicts_v1":
        assert now[name] == maps[name], name
    if binaries[1] == BINARY:
        assert {name: {**now.get(name, {}), "id": 0} for name in maps} == {
            name: {**layout, "id": 0} for name, layout in maps.items()}
    assert attached(a.host) not in (None, program)
    assert xdp_status(a)["blocked"] == blocked and len(blocked) == 2
    wait_until(lambda: flow_table(a) == flows, "the same flow table")
    assert counted(a, "blocked") >= dropped
    for service, address in zip(SERVICES, [CLIENT, CLIENT6]):
        dropped = counted(a, "blocked")
        send_syn(lab.client, service)
        wait_until(lambda: counted(a, "blocked") > dropped)
    for address in CLIENT, CLIENT6:
        command(a, "unblock", address)
    assert all(fetch(lab.client, service).check(BODY) for service in SERVICES * 5)


def test_today_detaches_what_the_release_left(lab, release):
    host = lab.lan_host("node")
    with bpf_file_system() as mount, HostedEdge(
            host, lab.outside.origin(), binary=release.binary, store="32M", config={
                "service_addresses": SERVICES,
                "kernel": {"interfaces": "eth0", "pin_directory": mount / "node"},
            }, environment={"LIBXDP_BPFFS": str(mount)}) as edge:
        edge.start().stop()
        assert attached(host)
        host.run(BINARY, "detach", "--pin-directory", mount / "node")
        assert not attached(host) and not (mount / "node").exists()

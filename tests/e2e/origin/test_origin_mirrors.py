"""Zones whose origin is the request's own Host."""
import pytest

from harness import Gate, authority, certificate, free_port
from harness.fronting import NO_STORE, failure


@pytest.fixture
def mirror(make_edge, dns):
    def start(origin, listen="127.0.0.1:0", **zone):
        return make_edge(store="64M", listen=listen, config={
            "name_servers": dns.address,
            "zones": {"site": {"hosts": ["a.test", "*.cdn.test"], "origin": origin, **zone}}})
    return start


def test_each_listed_host_is_its_own_origin(origin, make_origin, dns, mirror):
    other, bystander = make_origin(host="127.0.0.2", port=origin.port), make_origin()
    dns.records = {"a.test": ["127.0.0.1"], "b.cdn.test": ["127.0.0.2"], "c.test": ["127.0.0.2"],
                   "dead.cdn.test": ["127.0.0.3"]}
    origin.serve("/files/*", b"a")
    other.serve("/files/*", b"b")
    edge = mirror(f"http://*:{origin.port}/files")
    for host, body in [("a.test", b"a"), ("B.cdn.test.", b"b")]:
        assert edge.get("/x", {"Host": host}).body == body
        assert edge.get("/x", {"Host": host}).hit
    assert other.seen()[0].headers["Host"] == f"b.cdn.test:{origin.port}"

    assert edge.get("/x", {"Host": "c.test"}).status == 421 and "c.test" not in dns.asked
    assert edge.get("/y", {"Host": f"a.test:{bystander.port}"}).body == b"a"
    assert not bystander.connections, "the client does not choose the port"

    details = [failure(edge.get(f"/{n}", {"Host": "dead.cdn.test"}))[1] for n in range(12)]
    assert details[0] == "connection_refused" and "destination_unavailable" in details
    assert edge.get("/z", {"Host": "a.test"}).body == b"a", "each has its own breaker"


def test_a_name_that_leads_to_this_node_is_never_connected_to(make_origin, dns, mirror):
    port = free_port()
    make_origin(host="127.0.0.2", port=port).serve("/*", b"real", {"Connection": "close"})
    dns.records = {"a.test": ["127.0.0.1"], "both.cdn.test": ["127.0.0.1", "127.0.0.2"]}
    edge = mirror(f"http://*:{port}", listen=f"127.0.0.1:{port}")
    assert failure(edge.get("/", {"Host": "a.test"})) == (502, "destination_ip_prohibited")
    edge.wait_for_log("its name leads to this node")
    for number in range(3):
        assert edge.get(f"/{number}", {"Host": "both.cdn.test"}).body == b"real"
    assert edge.metric("ringside_connections_accepted_total") == 4


def test_hosts_can_share_objects_and_must_prove_their_names(make_origin, dns, mirror):
    origin = make_origin(tls=certificate("*.cdn.test"))
    origin.serve("/*", b"game")
    dns.records = {name: ["127.0.0.1"] for name in ("a.test", "one.cdn.test")}
    edge = mirror({"urls": f"https://*:{origin.port}", "ca_file": authority().cert},
                  cache_key={"host": False})
    assert failure(edge.get("/a", {"Host": "a.test"})) == (502, "tls_certificate_error")
    assert edge.get("/a", {"Host": "one.cdn.test"}).body == b"game"
    assert edge.get("/a", {"Host": "two.cdn.test"}).hit
    assert [request.server_name for request in origin.seen()] == ["one.cdn.test"]


@pytest.mark.tsan
def test_any_number_of_hosts_share_one_limit_on_connections(origin, dns, mirror):
    hosts = [f"h{number}.cdn.test" for number in range(270)]
    dns.records = {host: ["127.0.0.1"] for host in hosts}
    gate = Gate()
    origin.serve("/slow", b"slow", gate=gate)
    origin.serve("/", b"quick", NO_STORE)
    edge = mirror({"urls": f"http://*:{origin.port}", "max_connections": 3})
    clients = [edge.client(), edge.client()]
    slow = edge.client().start("/slow", {"Host": hosts[0]})
    gate.wait_reached()
    for number, host in enumerate(hosts[1:]):
        assert clients[number % 2].get("/", {"Host": host}).body == b"quick"
    assert edge.metric("ringside_origin_connections") <= 3
    gate.open()
    assert slow.body == b"slow", "a host that was forgotten finishes its fetch"

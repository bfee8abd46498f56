"""Sharding while all is well: where requests go, what they keep, and who may pose as a peer."""
import json
import re
import socket
import ssl
import uuid

import pytest

from harness import (GIB, KIB, MIB, PROTOCOLS, Cut, Gate, RawClient, Seeded, authority, certificate,
                     concurrently, tool, wait_until)
from harness.cluster import PEER_PORT, PLAINTEXT_PEER_PORT, merged

CLAIM = "1 relay http 1.1 192.0.2.9:1 -"
TEXT = b"All work and no play makes a dull cache.\n" * 200


@pytest.fixture(scope="module")
def cluster(lab):
    """Three nodes, and a zone for each Host below. Only c keeps hot copies."""
    zones = {
        "local": {"sharding": "local"},
        "redirect": {"sharding": "redirect"},
        "flat": {"shard_by": "url"},
        "flat-redirect": {"shard_by": "url", "sharding": "redirect"},
        "replicated": {"replicas": 2},
        "ruled": {"access": [{"paths": ["*/secret"], "deny": [lab.outside.address]}],
                  "request_headers": {"add": {"X-Zone": "in"}},
                  "response_headers": {"add": {"X-Zone": "out"}}},
        "limited": {"limits": {"request_rate": "1/h", "request_burst": 2}},
    }
    with lab.cluster(nodes=0) as cluster:
        config = {"access_log": "access.log", "cluster": {"peer_timeout": "20s", "lease": "30s"},
                  "zones": {name: {"hosts": [name], "origin": cluster.origin.url, **keys}
                            for name, keys in zones.items()}}
        for hot_rate in 0, 0, 5:
            cluster.add_node(config=merged(config, {"cluster": {"hot_rate": hot_rate}}), wait=False)
        cluster.wait_for_members()
        yield cluster


def offer(cluster, body=b"hello", headers=None, host="localhost", file="object", **options):
    """The path and the Static of a new object whose first owner is a, and whose second is b."""
    path = cluster.path_owned_by(cluster["a"], cluster["b"], file, host)
    return path, cluster.origin.serve(path, body, headers, **options)


def logged(node, path):
    entries = map(json.loads, (node.folder / "access.log").read_text().split("\n")[:-1])
    return [entry for entry in entries if entry["target"] == path]


def settle_logs(cluster):
    """Each worker logs in order, so an earlier line is written no later than these."""
    marker = f"/{uuid.uuid4().hex}"
    for node in cluster.nodes:
        node.get(marker, host="local")
        wait_until(lambda: logged(node, marker))


def holds(node, host, path):
    answer = node.control("GET", f"/v1/explain?url=http://{host}{path}")
    return answer.json()["finding"] == "stored"


def test_the_origin_sees_each_object_once_whichever_node_is_asked(cluster):
    paths = [f"/{uuid.uuid4().hex}/object" for _ in range(12)]
    for number, path in enumerate(paths):
        cluster.origin.serve(path, Seeded(number * 30 * KIB, path))

    def ask(index):
        with cluster.lab.outside.client(cluster.nodes[index].address()) as client:
            for number, path in enumerate(paths):
                client.get(path).check(Seeded(number * 30 * KIB, path))
    concurrently(ask, 3)
    assert [cluster.origin.count(path) for path in paths] == [1] * len(paths)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_relayed_request_keeps_its_client_and_takes_the_matching_transport(cluster, protocol):
    path, _ = offer(cluster, Seeded(MIB))
    b = cluster["b"]
    labels = {"peer": "a", "transport": "plaintext" if protocol == "http1" else "tls"}
    before = b.metric("ringside_peer_received_bytes_total", labels)
    sent = "ringside_peer_sent_bytes_total", {**labels, "peer": "b"}
    sent_before = cluster["a"].metric(*sent, 0)
    client = b.client(protocol)
    client.get(path).check(Seeded(MIB))
    again = client.get(path, {"Range": "bytes=5-9"})
    assert again.hit and again.body == Seeded(MIB)[5:10] and "Ringside-Peer" not in again.headers
    assert client.head(path).headers["Content-Length"] == str(MIB)
    assert client.get(path, {"If-None-Match": '"v1"'}).status == 304

    seen, = cluster.origin.seen(path)
    assert seen.headers["X-Forwarded-For"] == cluster.lab.outside.address
    assert seen.headers["X-Forwarded-Proto"] == ("http" if protocol == "http1" else "https")
    assert re.fullmatch(r"2 \S+" if protocol == "h2" else r"1\.1 \S+", seen.headers["Via"])
    assert "Ringside-Peer" not in seen.headers
    assert b.metric("ringside_peer_received_bytes_total", labels) == before + MIB + 5
    cluster["a"].wait_for_metric(*sent, equals=sent_before + MIB + 5)
    assert b.metric("ringside_peer_connections_opened_total", labels) >= 1
    assert b.metric("ringside_peer_connections_reused_total", labels) >= 3
    assert b.metric("ringside_peer_latency_seconds_count", labels) >= 4


@pytest.mark.parametrize("protocol, claimed", [("h2", "http"), ("http1", "https")])
def test_what_a_client_or_its_proxy_got_over_tls_never_travels_in_plaintext(
        make_cluster, lab, protocol, claimed):
    cluster = make_cluster(zone={"replicas": 2}, config={
        "trusted_proxies": lab.outside.address, "cluster": {"peer_timeout": "20s", "lease": "30s"}})
    a, b, c = cluster.nodes
    path, _ = offer(cluster)
    headers = {"X-Forwarded-Proto": claimed}

    def plaintext_requests(*nodes):
        return sum(node.metric("ringside_peer_requests_total", {"transport": "plaintext"}, 0)
                   for node in nodes)
    wait_until(lambda: c.get(path, headers, protocol=protocol).hit)
    a.wait_for_metric("ringside_replicas_total", {"result": "made"})
    assert plaintext_requests(a) == 0
    a.kill()
    assert c.get(path, headers, protocol=protocol).hit
    assert plaintext_requests(b, c) == 0
    c.get(path)
    assert plaintext_requests(c) > 0


def test_rules_counters_and_logs_apply_once_where_the_client_connected(cluster):
    a, b, _ = cluster.nodes
    path, _ = offer(cluster, headers={"Surrogate-Key": "tag"}, host="ruled")
    counted = [node.metric("ringside_requests_total", {"zone": "ruled"}, 0) for node in (a, b)]
    for _ in range(2):
        response = b.get(path, host="ruled")
        assert response.headers.all("X-Zone") == ["out"] and "Surrogate-Key" not in response.headers
    assert cluster.origin.seen(path)[0].headers.all("X-Zone") == ["in"]
    wait_until(lambda: len(logged(b, path)) == 2)
    settle_logs(cluster)
    assert sorted((entry["outcome"], entry["client"]) for entry in logged(b, path)) == [
        (outcome, cluster.lab.outside.address) for outcome in ("hit", "miss")]
    assert logged(a, path) == []
    assert [node.metric("ringside_requests_total", {"zone": "ruled"}, 0) for node in (a, b)] == [
        counted[0], counted[1] + 2]


def test_a_rate_limit_is_charged_only_where_the_client_connected(cluster):
    path, _ = offer(cluster, host="limited")
    statuses = [cluster[name].get(path, host="limited").status for name in "bbbaaa"]
    assert statuses == [200, 200, 429] * 2


def test_a_local_zone_is_cached_by_each_node(cluster):
    path, _ = offer(cluster, host="local")
    assert [node.get(path, host="local").hit for node in cluster.nodes * 2] == (
        [False] * 3 + [True] * 3)
    assert cluster.origin.count(path) == 3


def test_a_redirect_names_the_owner_and_is_made_only_once(cluster):
    a, b, c = cluster.nodes
    path, _ = offer(cluster, host="redirect")
    response = b.get(f"{path}?x=1", host="redirect:8080")
    assert response.status == 307
    assert response.headers["Location"] == f"http://node-a.redirect:8080{path}?x=1"
    assert a.get(path, host="node-a.redirect").body == b"hello"
    assert a.get(path, host="redirect").hit
    assert c.get(path, host="node-a.redirect").hit
    assert cluster.origin.seen(path)[0].headers["X-Forwarded-Host"] == "redirect"


def test_a_zone_may_spread_the_files_of_one_directory(cluster):
    a, b, c = cluster.nodes
    paths = [f"/{number}.jpg" for number in range(60)]
    for path in paths:
        static = cluster.origin.serve(path, b"old")
        assert a.get(path, host="flat").body == b"old"
        assert b.get(path, host="flat").hit and cluster.origin.count(path) == 1
    holders = [[node.name for node in cluster.nodes if holds(node, "flat", path)] for path in paths]
    assert set(map(tuple, holders)) == {("a",), ("b",), ("c",)}
    assert holders == [[c.owners(f"{path}?v=1", "flat")[0]] for path in paths]

    static.replace(b"new")
    other = next(node for node in (a, b) if [node.name] != holders[-1])
    assert other.request("PUT", path, body=b"new", host="flat").status == 200
    assert other.get(path, host="flat").body == b"new"

    targets = {a.get(path, host="flat-redirect").headers.get("Location", "")[:13] for path in paths}
    assert targets == {"", "http://node-b", "http://node-c"}


def test_the_status_points_out_a_directory_that_one_node_serves_alone(cluster):
    def skew_after(host, paths):
        for path in paths:
            assert client.get(path, {"Host": host}).status == 200
        return entry.control("GET", "/v1/status").json()["peers"].get("skew")

    entry, client = cluster["b"], cluster["b"].client()
    paths = [f"/photos/{number}.jpg" for number in range(32)]
    for path in paths:
        cluster.origin.serve(path)
    skew = wait_until(lambda: skew_after("localhost", paths))
    assert (skew["zone"], skew["directory"]) == ("site", "localhost/photos/")
    assert skew["owner"] == entry.owners(paths[0])[0] and skew["percent"] > 50
    assert '"shard_by: url" in the zone site' in entry.cli("status").stdout

    # Neither one hot file nor a zone that is spread already calls for that advice.
    wait_until(lambda: not skew_after("localhost", paths[:1] * 32))
    assert not skew_after("flat", paths * 10)


def test_the_origins_own_error_is_passed_on_and_not_asked_again(cluster):
    path, _ = offer(cluster, headers={"Cache-Control": "no-store"}, status=503)
    assert cluster["c"].get(path).status == 503
    assert cluster.origin.count(path) == 1
    assert cluster["c"].metric("ringside_peer_marked_off_total") == 0


def test_an_unsafe_request_invalidates_the_owner_and_the_replica_before_it_is_answered(cluster):
    a, b, c = cluster.nodes
    path, static = offer(cluster, b"old", host="replicated")
    for _ in range(2):
        a.get(path, host="replicated")
    wait_until(lambda: holds(b, "replicated", path))
    static.replace(b"new")
    assert c.request("PUT", path, body=b"new", host="replicated").status == 200
    assert not holds(b, "replicated", path)
    assert c.get(path, host="replicated").body == b"new"


def test_only_what_gets_hits_is_replicated_and_from_the_owner(cluster):
    a, b, c = cluster.nodes
    cold, _ = offer(cluster, host="replicated")
    warm, _ = offer(cluster, Seeded(6 * MIB), host="replicated")
    made = a.metric("ringside_replicas_total", {"result": "made"})
    for path in cold, warm, warm:
        c.get(path, host="replicated")
    a.wait_for_metric("ringside_replicas_total", {"result": "made"}, made + 1)
    assert not holds(b, "replicated", cold)
    with to_plaintext_port(b, c.host) as raw:
        raw.send(f"GET {warm} HTTP/1.1\r\nHost: replicated\r\nRingside-Peer: {CLAIM}\r\n"
                 "Cache-Control: only-if-cached\r\n\r\n")
        raw.open().check(Seeded(6 * MIB))
    assert cluster.origin.count(warm) == 1


def heat(cluster, path, headers=None, host="localhost"):
    """A client of c whose worker now has a copy of its own."""
    client = cluster["c"].client(host=host)
    wait_until(lambda: [client.get(path, headers) for _ in range(20)]
               and holds(cluster["c"], host, path))
    return client


def test_a_hot_object_is_kept_where_it_is_asked_for_as_the_origin_gave_it(cluster):
    c = cluster["c"]
    path, _ = offer(cluster, TEXT, {"Content-Type": "text/plain", "Age": "100",
                                    "Surrogate-Key": "tag"}, host="ruled")
    client = heat(cluster, path, {"Accept-Encoding": "gzip"}, "ruled")
    asked = c.metric("ringside_peer_requests_total")
    responses = [client.get(path) for _ in range(50)]
    assert c.metric("ringside_peer_requests_total") < asked + 25
    assert all(response.body == TEXT for response in responses)
    fields = next(response for response in responses[::-1] if response.hit).headers
    assert fields["ETag"] == '"v1"' and int(fields["Age"]) >= 100
    assert fields.all("X-Zone") == ["out"] and len(fields.all("Cache-Status")) == 1
    assert cluster.origin.count(path) == 1


def test_a_hot_copy_follows_an_invalidation_elsewhere(cluster):
    path, static = offer(cluster, b"old")
    client = heat(cluster, path)
    static.replace(b"new")
    cluster["b"].request("DELETE", path)
    wait_until(lambda: all([client.get(path).body == b"new" for _ in range(20)]))
    assert [seen.method for seen in cluster.origin.seen(path)] == ["GET", "DELETE", "GET"]


@pytest.mark.parametrize("flags", [[], ["--soft"]], ids=["hard", "soft"])
def test_a_purge_by_tag_covers_hot_copies_and_replicas(cluster, flags):
    a, b, _ = cluster.nodes
    tag = uuid.uuid4().hex
    path, static = offer(cluster, b"old", {
        "Surrogate-Key": tag, "Cache-Control": "max-age=3600, stale-while-revalidate=3600"},
        host="replicated")
    for _ in range(2):
        a.get(path, host="replicated")
    client = heat(cluster, path, host="replicated")
    wait_until(lambda: holds(b, "replicated", path))
    static.replace(b"new")
    assert a.cli("purge", "--zone", "replicated", "--tag", tag, "--wait", *flags).returncode == 0

    # A soft purge lets each cache serve its old copy as stale, but never pass it on as fresh.
    with to_plaintext_port(b, cluster["c"].host) as raw:
        raw.send(f"GET {path} HTTP/1.1\r\nHost: replicated\r\nRingside-Peer: {CLAIM}\r\n\r\n")
        responses = [*(client.get(path) for _ in range(100)), raw.response()]
    assert all(response.body == b"new" or flags and response.cache_status["ttl"] <= 0
               for response in responses)


def test_warming_fills_the_owner_and_putting_names_it(cluster):
    a, b, _ = cluster.nodes
    path, _ = offer(cluster)
    assert b.cli("warm", f"http://localhost{path}").returncode == 0
    assert holds(a, "localhost", path) and not holds(b, "localhost", path)
    put = ["put", f"http://localhost{path}", __file__]
    assert "the node a owns this URL" in b.cli(*put).stderr
    assert a.cli(*put).returncode == 0
    assert b.get(path).text.startswith('"""Sharding')


def socket_memory(host, origin):
    """What the TCP sockets of a host hold in their queues, apart from those to the origin."""
    listing = host.run(tool("ss"), "-tmn", f"dport != :{origin.port}")
    sizes = re.findall(r"skmem:\(r(\d+),rb\d+,t\d+,tb\d+,f\d+,w(\d+)", listing)
    return sum(int(received) + int(queued) for received, queued in sizes)


def test_a_plaintext_body_is_spliced_and_a_client_that_stops_reading_holds_little(cluster):
    a, b, _ = cluster.nodes
    path, _ = offer(cluster, Seeded(GIB))
    spliced = b.metric("ringside_sent_bytes_total", {"path": "splice"})
    response = b.client().open(path)
    assert response.read(32 * MIB) == Seeded(GIB)[:32 * MIB]
    sent = [None]

    def has_stalled():
        sent.append(a.metric("ringside_sent_bytes_total"))
        return len(set(sent[-6:])) == 1
    wait_until(has_stalled)
    assert 0 < sum(socket_memory(node.host, cluster.origin) for node in (a, b)) < 3 * MIB
    assert b.metric("ringside_sent_bytes_total", {"path": "splice"}) > spliced + 30 * MIB
    assert response.read(4 * MIB) == Seeded(GIB)[32 * MIB:36 * MIB]
    response.close()


def test_a_body_that_the_origin_cuts_is_cut_for_the_client_and_blames_no_peer(cluster):
    gate = Gate(at=MIB)
    path, _ = offer(cluster, Seeded(2 * MIB), etag=None, gate=gate, cut_at=MIB + 1)
    response = cluster["c"].client().open(path)
    gate.open()
    assert not response.check(Seeded(2 * MIB), may_be_cut=True)
    assert cluster["c"].metric("ringside_peer_marked_off_total") == 0


def test_a_clients_own_peer_field_means_nothing(cluster):
    secret, _ = offer(cluster, host="ruled", file="secret")
    path, _ = offer(cluster, host="ruled")
    for node in cluster["a"], cluster["b"]:
        assert node.get(secret, {"Ringside-Peer": CLAIM}, host="ruled").status == 403
        node.get(path, {"Ringside-Peer": CLAIM, "Cache-Control": "no-cache"}, host="ruled")
    assert [(seen.headers["X-Forwarded-For"], seen.headers.get("Ringside-Peer"))
            for seen in cluster.origin.seen(path)] == [(cluster.lab.outside.address, None)] * 2


def announcement(address):
    return f"CLIENT {'0' * 20}ffff{socket.inet_aton(address).hex()}\r\n"


def to_plaintext_port(node, source):
    return source.raw((node.host.address, PLAINTEXT_PEER_PORT))


def claiming(path, claim=CLAIM):
    return f"GET {path} HTTP/1.1\r\nHost: ruled\r\nRingside-Peer: {claim}\r\n\r\n"


@pytest.mark.parametrize("preamble", ["", announcement("192.0.2.7")], ids=["claim", "announcement"])
def test_the_plaintext_port_refuses_addresses_that_are_not_members(cluster, preamble):
    path, _ = offer(cluster, host="ruled")
    with to_plaintext_port(cluster["a"], cluster.lab.outside) as raw:
        raw.send(preamble + claiming(path))
        assert raw.response().status == 403
    assert cluster.origin.count(path) == 0


def test_the_plaintext_port_takes_only_well_formed_plaintext_relays_from_members(cluster):
    path, _ = offer(cluster, host="ruled")
    refused = [CLAIM.replace("http", "https"), CLAIM.replace("relay", "invalidate"), "1 relay",
               "2" + CLAIM[1:], CLAIM[:-1] + "x", "", f"{CLAIM}\r\nRingside-Peer: {CLAIM}"]
    with to_plaintext_port(cluster["a"], cluster["c"].host) as raw:
        for claim in [*refused, CLAIM]:
            raw.send(claiming(path, claim))
            assert raw.response().status == (200 if claim == CLAIM else 403), claim


def test_an_announcement_means_nothing_on_a_clients_port(cluster):
    raw = cluster["a"].raw()
    raw.send(announcement("192.0.2.7") + claiming("/"))
    assert raw.response().status in (400, 501)


def test_announced_requests_are_the_clients_own_and_only_the_first_owner_answers(cluster):
    a, b, _ = cluster.nodes
    path, _ = offer(cluster, host="ruled", file="secret")

    def marked(raw, text):
        raw.send(text)
        mark = b"".join(raw.read_exactly(8))
        assert re.fullmatch(rb"R\d{7}", mark)
        return b"".join(raw.read_exactly(int(mark[1:]) - 8)) if int(mark[1:]) else None

    with to_plaintext_port(a, cluster["c"].host) as raw:
        assert marked(raw, announcement("192.0.2.7") + claiming(path)) is None
        with to_plaintext_port(a, b.host) as filler:
            filler.send(claiming(path))
            assert filler.response().status == 200
        response = wait_until(lambda: marked(raw, claiming(path)))
        assert b"X-Zone: out" in response and b"Ringside-Peer" not in response
        denied = announcement(cluster.lab.outside.address) + claiming(path)
        assert marked(raw, denied).startswith(b" 403")
    with to_plaintext_port(b, cluster["c"].host) as raw:
        assert marked(raw, announcement("192.0.2.7") + claiming(path)) is None
    wait_until(lambda: len(logged(a, path)) == 2)
    assert [entry["client"] for entry in logged(a, path)] == [
        "192.0.2.7", cluster.lab.outside.address]


def ask_with_tls(cluster, path, identity, version=ssl.TLSVersion.TLSv1_3):
    context = ssl.create_default_context(cafile=authority().cert)
    context.maximum_version = version
    if identity:
        context.load_cert_chain(*identity)
    with cluster.lab.outside.entered(), RawClient((cluster["a"].host.address, PEER_PORT)) as raw:
        raw.socket = context.wrap_socket(raw.socket, server_hostname="a")
        raw.send(claiming(path))
        return raw.response().status


def test_the_tls_port_takes_only_tls_1_3_with_a_certificate_from_the_authority(cluster):
    path, _ = offer(cluster, host="ruled")
    member = certificate("c", cluster["c"].host.address)
    for arguments in [None], [certificate("c", trusted=False)], [member, ssl.TLSVersion.TLSv1_2]:
        with pytest.raises((Cut, OSError)):
            ask_with_tls(cluster, path, *arguments)
    assert cluster.origin.count(path) == 0
    assert ask_with_tls(cluster, path, member) == 200

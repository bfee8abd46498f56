"""Sharding while nodes die, stall, join and are cut off."""
import contextlib
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

from harness import KIB, MIB, Gate, Seeded, certificate, tool, wait_until
from harness.anycast import frozen
from harness.cluster import PEER_PORT, merged

# With a long lease the members stay the same, so only marking off can get around a fault.
STEADY = {"cluster": {"lease": "2m", "peer_timeout": "20s", "hot_rate": 0}}


def route_count(node, route):
    return node.metric("ringside_relay_requests_total", {"route": route})


def test_a_download_outlives_both_of_its_owners(make_cluster):
    cluster = make_cluster(config=STEADY)
    a, b, c = cluster.nodes
    path, body = cluster.path_owned_by(a, b), Seeded(40 * MIB)
    static = cluster.origin.serve(path, body)
    changing = cluster.origin.serve(path + "2", body)
    whole = c.client(receive_buffer=64 * KIB).open(path)
    part = c.client("h2").open(path, {"Range": "bytes=1000-"})
    doomed = c.client(receive_buffer=64 * KIB).open(path + "2")
    assert whole.read(MIB) == body[:MIB]
    changing.replace(Seeded(40 * MIB, "another"))

    a.kill()
    assert whole.read(11 * MIB) == body[MIB:12 * MIB]
    assert route_count(c, "second") >= 1
    b.kill()
    whole.check(body)
    part.check(body, 1000)
    assert not doomed.check(body, may_be_cut=True)
    assert c.metric("ringside_relay_resumed_total") >= 3

    static.replace(b"hello")
    assert c.get(path + "?new").body == b"hello"
    assert c.metric("ringside_peer_up") == 0
    assert c.metric("ringside_peer_connections_failed_total", {"peer": "a"}) >= 1
    assert "a is marked off" in c.cli("status").stdout


def test_a_download_changes_node_and_etag_only_if_what_was_sent_is_the_same(make_cluster):
    cluster = make_cluster(config=STEADY)
    a, b, c = cluster.nodes
    path, body = cluster.path_owned_by(a, b), bytes(Seeded(3 * MIB))
    gates = [Gate(at=MIB), Gate(at=2 * MIB)]
    same, changed = (cluster.origin.serve(path + name, body, gate=gates) for name in "12")
    whole, doomed = c.client("tls").open(path + "1"), c.client("tls").open(path + "2")
    part = c.client("tls").open(path + "1", {"Range": "bytes=1000-"})
    assert whole.read(MIB) == doomed.read(MIB) == body[:MIB]
    same.replace(body)
    changed.replace(body[:77] + bytes([body[77] ^ 1]) + body[78:])

    a.kill()
    gates[0].open()
    assert whole.read(MIB) == body[MIB:2 * MIB]
    assert not doomed.check(body, may_be_cut=True)
    same.replace(body)
    b.kill()
    gates[1].open()
    whole.check(body)
    part.check(body, 1000)


def test_a_download_that_went_on_with_a_second_version_does_not_return_to_the_first(make_cluster):
    cluster = make_cluster(config=STEADY)
    a, b, c = cluster.nodes
    path, first = cluster.path_owned_by(a, b), bytes(Seeded(3 * MIB))
    second = first[:MIB] + bytes(Seeded(2 * MIB, "another"))
    cluster.origin.serve(path, first, {"ETag": '"first"'}, gate=Gate(at=MIB))
    download = c.client("tls").open(path)
    assert download.read(MIB) == first[:MIB]

    cluster.origin.serve(path, second, {"ETag": '"second"'}, gate=Gate(at=2 * MIB))
    a.kill()
    assert download.read(MIB) == second[MIB:2 * MIB]

    cluster.origin.serve(path, first, {"ETag": '"first"'})
    b.kill()
    assert not download.check(second, may_be_cut=True)


def test_a_silent_owner_is_told_from_one_that_waits_for_its_origin(make_cluster):
    cluster = make_cluster(config=merged(STEADY, {"cluster": {"peer_timeout": "2s"}}))
    a, b, c = cluster.nodes
    slow, other = cluster.path_owned_by(b, a), cluster.path_owned_by(a, b)
    gate = Gate()
    cluster.origin.serve(slow, gate=gate)
    cluster.origin.serve(other)
    waiting = c.client().start(slow)
    gate.wait_reached()

    with frozen(a.process):
        assert c.get(other).body == b"hello"
        assert route_count(c, "second") == 1
        assert c.metric("ringside_peer_up", {"peer": "a"}) == 0
        asked = c.metric("ringside_peer_requests_total", {"peer": "a"})
        assert c.get(other).hit
        assert c.metric("ringside_peer_requests_total", {"peer": "a"}) == asked

    # By now the slow request has been silent for longer than the timeout.
    wait_until(lambda: c.get(other).status == 200 and c.metric("ringside_peer_up", {"peer": "a"}))
    gate.open()
    assert waiting.body == b"hello"
    assert cluster.origin.count(slow) == 1
    assert c.metric("ringside_peer_marked_off_total", {"peer": "b"}) == 0


def test_a_burst_shares_connections_rather_than_starting_a_handshake_for_each_request(make_cluster):
    cluster = make_cluster(2, config=merged(STEADY, {"cluster": {"peer_timeout": "1m"}}), workers=1)
    a, b = cluster.nodes
    path = cluster.path_owned_by(a)
    cluster.origin.serve(path)
    a.get(path, protocol="tls")
    client = b.client("h2")
    with frozen(a.process):
        responses = [client.start(path) for _ in range(60)]
        b.wait_for_metric("ringside_peer_requests_total", {"transport": "tls"}, 60)
        assert len(b.host.run(tool("ss"), "-Htn", f"dport = :{PEER_PORT}").splitlines()) <= 4
    assert all(response.body == b"hello" for response in responses)
    assert b.metric("ringside_peer_connections_reused_total") > 0
    assert route_count(b, "first") == 60


def test_requests_that_wait_for_a_connection_go_on_when_the_owner_stays_silent(make_cluster):
    cluster = make_cluster(2, config=merged(STEADY, {"cluster": {"peer_timeout": "1s"}}), workers=1)
    a, b = cluster.nodes
    path = cluster.path_owned_by(a)
    cluster.origin.serve(path)
    client = b.client("h2")
    with frozen(a.process):
        responses = [client.start(path) for _ in range(60)]
        assert all(response.body == b"hello" for response in responses)
    assert route_count(b, "fallback") == 60


def test_an_owner_must_prove_its_own_name(make_cluster):
    cluster = make_cluster(2, config=STEADY)
    a, b = cluster.nodes
    path = cluster.path_owned_by(a)
    cluster.origin.serve(path)
    a.kill()
    impostor = a.host.origin(port=PEER_PORT, tls=certificate("c", a.host.address))
    assert b.get(path, protocol="tls").body == b"hello"
    b.wait_for_log("peer a is marked off: hostname mismatch")
    assert impostor.connections >= 1 and impostor.count() == 0


def test_a_new_owner_asks_the_previous_one_before_the_origin(make_cluster):
    cluster = make_cluster(1, config=STEADY)
    a = cluster["a"]
    paths = [f"/{number}/object" for number in range(30)]
    cluster.origin.serve("/*", Seeded(100 * KIB), {"Age": "100"})
    for path in paths:
        a.get(path)
    b = cluster.add_node()
    moved = [path for path in paths if a.owners(path)[0] == "b"]
    for path in moved:
        first = a.get(path)
        first.check(Seeded(100 * KIB))
        assert first.cache_status["detail"] == "peer" and int(first.headers["Age"]) >= 100
        assert b.get(path).hit
    assert [cluster.origin.count(path) for path in moved] == [1] * len(moved)

    assert b.get(moved[0] + "-new").status == 200
    assert a.control("GET", f"/v1/explain?url=http://localhost{moved[0]}-new").json()[
        "finding"] == "absent"


def test_a_draining_node_hands_its_objects_over_on_kept_connections(make_cluster):
    cluster = make_cluster(2, config=STEADY)
    a, b = cluster.nodes
    path = cluster.path_owned_by(a)
    cluster.origin.serve(path)
    targets = [f"{path}?{number}" for number in range(5)]
    for target in targets:
        a.get(target)
    assert a.control("POST", "/v1/drain").status == 200
    wait_until(lambda: b.owners(path)[0] == "b")
    client = b.client()
    assert [client.get(target).cache_status["detail"] for target in targets] == ["peer"] * 5
    assert b.metric("ringside_peer_connections_opened_total", {"transport": "tls"}) == 1


def test_an_owner_that_has_missed_a_purge_does_not_give_its_copy_to_one_that_has_not(make_cluster):
    cluster = make_cluster(2, config=STEADY)
    a, b = cluster.nodes
    path = cluster.path_owned_by(a)
    static = cluster.origin.serve(path, b"old")
    wait_until(lambda: b.get(path).hit)
    a.host.cut_off(*cluster.etcd.hosts)
    static.replace(b"new")
    assert b.cli("purge", f"http://localhost{path}").returncode == 0
    response = b.get(path)
    assert response.body == b"new" and response.cache_status["detail"] == "purges-unknown"
    a.kill()


def test_replication_is_throttled(make_cluster):
    cluster = make_cluster(2, zone={"replicas": 2},
                           config={"cluster": {"replication_rate": "2kB/s", "hot_rate": 0}})
    a = cluster["a"]
    path = cluster.path_owned_by(a)
    cluster.origin.serve(path)
    for number in range(5):
        wait_until(lambda: a.get(f"{path}?{number}").hit)
    a.wait_for_metric("ringside_replicas_total", {"result": "made"})
    assert a.metric("ringside_replicas_total", {"result": "throttled"}) == 4


class Load(contextlib.ExitStack):
    """Clients that ask these nodes for the objects in turn, and check every byte."""

    def __init__(self, objects, nodes):
        super().__init__()
        self.objects, self._stop = objects, threading.Event()
        self.clients = [node.client(protocol) for node in nodes for protocol in ("http1", "h2")]
        self.counts = [0] * len(self.clients)
        pool = self.enter_context(ThreadPoolExecutor(len(self.clients)))
        self._runs = [pool.submit(self._run, index) for index in range(len(self.clients))]
        self.callback(lambda: [run.result() for run in self._runs])
        self.callback(self._stop.set)

    def _run(self, index):
        for path, body in itertools.cycle(self.objects.items()):
            response = self.clients[index].open(path)
            assert response.status == 200, (path, response)
            response.check(body)
            self.counts[index] += 1
            if self._stop.is_set():
                return

    def wait_for_round(self):
        """Until each client has had every object once more."""
        goals = [count + len(self.objects) for count in self.counts]
        wait_until(lambda: any(run.done() for run in self._runs)
                   or all(count > goal for count, goal in zip(self.counts, goals)))
        for run in self._runs:
            if run.done():
                run.result()


def test_no_request_fails_under_faults_and_the_hot_set_stays_cached(make_cluster):
    cluster = make_cluster(zone={"replicas": 2}, config={"cluster": {"hot_rate": 0}})
    a, b, c = cluster.nodes
    objects = {f"/{number}/object": Seeded(300 * KIB if number % 10 == 0 else 2 * KIB, number)
               for number in range(30)}
    for path, body in objects.items():
        cluster.origin.serve(path, body)

    def replicas_made():
        return sum(node.metric("ringside_replicas_total", {"result": "made"})
                   for node in cluster.nodes)

    with Load(objects, [a, b]) as load:
        load.wait_for_round()
        wait_until(lambda: replicas_made() >= 2 * len(objects), "replicas for both schemes")
        fetched = cluster.origin.count()
        c.kill()
        load.wait_for_round()
        assert cluster.origin.count() - fetched <= 2 * len(objects) // 10
        assert sum(a.get(path).hit for path in objects) >= 0.9 * len(objects)

        d = cluster.add_node(wait=False)
        wait_until(lambda: "d" in a.members() and "d" in b.members())
        load.wait_for_round()
        assert a.metric("ringside_peer_requests_total", {"peer": "d"}) > 0

        cluster.etcd.kill_leader()
        load.wait_for_round()

        cluster.partition(d)
        path = next(path for path in objects if "d" not in d.owners(path))
        d.get(path).check(objects[path])
        load.wait_for_round()
        assert route_count(d, "fallback") == 1
        d.host.heal()


def test_another_node_fetches_for_one_that_cannot_reach_the_origin(make_cluster):
    cluster = make_cluster(3)
    (a, b, c), origin = cluster.nodes, cluster.origin

    def refuse_the_origin(node):
        node.host.nft("table inet origin { chain leaving { type filter hook output priority 0; "
                      f"tcp dport {origin.port} reject with tcp reset; }}; }}")

    origin.route("/*", lambda request: request.respond(
        502 if request.path.endswith("broken") else 200, {"Cache-Control": "max-age=600"}, "ok"))
    path = cluster.path_owned_by(a, b, file="broken")
    assert c.get(path).status == 502 and origin.count(path) == 1  # it was reached

    refuse_the_origin(a)
    for entry in cluster.nodes * 3:  # enough to open the breaker
        path = cluster.path_owned_by(a, b)
        assert entry.get(path).text == "ok"
        assert c.get(path).hit and origin.count(path) == 1
    assert a.metric("ringside_relay_detours_total") == 3

    refuse_the_origin(b)
    assert c.get(cluster.path_owned_by(a, b)).text == "ok"
    refuse_the_origin(c)
    for entry in cluster.nodes:
        response = entry.get(cluster.path_owned_by(a, b))
        assert response.status == 502 and "no usable response" in response.text

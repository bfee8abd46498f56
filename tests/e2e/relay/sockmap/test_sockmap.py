"""Requests that the kernel of the node `entry` takes to their owner."""
import contextlib
import fcntl
import json
import re
import shlex
import signal
import socket
import struct
import termios
import uuid
from pathlib import Path

import pytest

from harness import GIB, KIB, MIB, ROOT, Seeded, concurrently, tool, wait_until
from harness.cluster import PLAINTEXT_PEER_PORT, Lab, merged
from harness.upgrading import upgrade, wait_for_formers
from harness.xdp import bpf_file_system

pytestmark = pytest.mark.kernel

MANUAL = (ROOT / "docs/sockmap.md").read_text()
SEGMENTS = "ringside_sockmap_segments_total"
RETRIED = "ringside_sockmap_retried_total"
LARGEST = 32 * KIB


class Rig:
    """The nodes `owner` and `entry`, of which only the second loads the programs."""

    def __init__(self, cluster, pins, changes, owner):
        self.cluster, self.origin, self.pins = cluster, cluster.origin, pins
        self.address = cluster.lab.outside.address
        zones = {"local": {"sharding": "local"},
                 "flat": {"shard_by": "url"},
                 "limited": {"limits": {"request_rate": "1000/s"}},
                 "signed": {"access": [{"paths": ["/x"], "signed_link": {"secrets": "s" * 16}}]},
                 "ruled": {"access": [{"paths": ["*/secret"], "deny": [self.address]}],
                           "response_headers": {"add": {"X-Zone": "out"}}}}
        config = merged({
            "access_log": "access.log",
            "cluster": {"peer_timeout": "60s", "lease": "60s", "hot_rate": 0},
            "zones": {name: {"hosts": [name], "origin": self.origin.url, **keys}
                      for name, keys in zones.items()}}, changes)
        self.owner = cluster.add_node(config=merged(config, owner), workers=1, wait=False)
        # None takes the harness's "off" away, and leaves the default.
        self.entry = cluster.add_node(config={
            **config, "user": "nobody", "kernel": {"sockmap": None, "pin_directory": pins}},
            store=["ram:16M"])

    def counted(self, reason):
        return self.entry.metric(SEGMENTS, {"reason": reason})

    @contextlib.contextmanager
    def counting(self, **expected):
        before = {reason: self.counted(reason) for reason in expected}
        yield
        assert {reason: self.counted(reason) - before[reason] for reason in expected} == expected

    def offer(self, body=b"hello", host="localhost"):
        """The path of a new object that the owner has stored."""
        path = self.cluster.path_owned_by(self.owner, host=host)
        self.origin.serve(path, body)
        wait_until(lambda: self.owner.get(path, host=host).hit)
        return path

    def lend(self, raw, path, host="localhost"):
        """Asks until the kernel has answered."""
        def answered():
            before = self.counted("response")
            assert ask(raw, path, host).hit
            return self.counted("response") > before
        wait_until(answered)
        return raw

    def lent(self, path, host="localhost", **options):
        return self.lend(self.entry.raw(**options), path, host)

    @contextlib.contextmanager
    def stalled_request(self, raw, path):
        """The owner is stopped, with a request from the kernel in its socket."""
        before = self.counted("request")
        self.owner.signal(signal.SIGSTOP)
        try:
            wait_until(lambda: all(" T " in file.read_text()
                                   for file in threads(self.owner, "stat")))
            raw.send(head(path))
            self.entry.wait_for_metric(SEGMENTS, {"reason": "request"}, before + 1)
            yield
        finally:
            if self.owner.process:
                self.owner.signal(signal.SIGCONT)


def head(path, host="localhost", fields="", method="GET"):
    return f"{method} {path} HTTP/1.1\r\nHost: {host}\r\n{fields}\r\n"


def ask(raw, path, host="localhost", fields="", method="GET"):
    raw.send(head(path, host, fields, method))
    return raw.response(method)


def threads(node, file):
    return [task / file for task in Path(f"/proc/{node.pid}/task").iterdir()
            if (task / "comm").read_text().startswith("worker")]


def worker_wake_ups(node):
    return sum(int(re.search(r"^voluntary_ctxt_switches:\s+(\d+)", file.read_text(), re.M)[1])
               for file in threads(node, "status"))


def socket_memory(node):
    """In bytes, of all of its host's TCP sockets: received, queued to send, and in the backlog."""
    text = node.host.run(tool("ss"), "--tcp", "--memory", "--numeric")
    return sum(map(int, re.findall(r"[(,](?:r|w|bl)(\d+)", text)))


def logged(node, path):
    entries = map(json.loads, (node.folder / "access.log").read_text().split("\n")[:-1])
    return [entry for entry in entries if entry["target"] == path]


@pytest.fixture(scope="module")
def lab():
    with Lab(etcd_members=1) as lab:
        yield lab


@contextlib.contextmanager
def rigged(lab, changes=None, owner=None):
    with bpf_file_system() as mount, lab.cluster(nodes=0) as cluster:
        yield Rig(cluster, mount / "entry", changes, owner)


@pytest.fixture(scope="module")
def rig(lab):
    with rigged(lab) as rig:
        yield rig


@pytest.mark.parametrize("size", [0, KIB, LARGEST])
def test_small_hits_are_relayed_without_waking_the_daemon(rig, size):
    path = rig.offer(Seeded(size))
    raw = rig.lent(path)
    seen, wake_ups = rig.entry.metric("ringside_requests_total"), worker_wake_ups(rig.entry)
    with rig.counting(request=300):
        for _ in range(300):
            ask(raw, path).check(Seeded(size))
    assert rig.entry.metric("ringside_requests_total") == seen
    assert worker_wake_ups(rig.entry) - wake_ups < 150


def test_the_response_is_the_one_that_the_daemon_would_relay(rig):
    def fields(response):
        return [(name, re.sub(r"ttl=\d+", "", value)) for name, value in response.headers.items()
                if name.lower() not in ("age", "date")]

    path = rig.offer(host="ruled")
    raw = rig.lent(path, "ruled")
    for method, condition in ("GET", ""), ("HEAD", ""), ("GET", 'If-None-Match: "v1"\r\n'):
        with rig.counting(request=1, declined=0):
            ours = ask(raw, path, "ruled", condition, method)
        theirs = ask(rig.entry.raw(), path, "ruled", condition, method)
        assert (ours.status, fields(ours), ours.body) == (
            theirs.status, fields(theirs), theirs.body)


def test_the_owner_applies_access_rules_and_logs_the_client_whatever_it_claims(rig):
    path = rig.offer(host="ruled")
    secret = path.replace("object", "secret")
    raw = rig.lent(path, "ruled")
    with rig.counting(request=1, declined=0):
        claim = "Ringside-Peer: 1 relay http 1.1 192.0.2.9:1 -\r\n"
        assert ask(raw, secret, "ruled", claim).status == 403
    entry, = wait_until(lambda: logged(rig.owner, secret))
    assert (entry["client"], entry["status"]) == (rig.address, 403)
    raw.send(f"CLIENT {'0' * 31}1\r\n" + head(secret, "ruled"))
    assert raw.response().status in (400, 501)


def test_what_the_program_passes_is_answered_and_the_connection_is_lent_again(rig):
    path = rig.offer()
    own = rig.cluster.path_owned_by(rig.entry)
    rig.origin.serve(own)
    raw = rig.entry.raw()
    for reason, text in [("oversized", head(path, fields=f"X: {'x' * 2 * KIB}\r\n")),
                         ("syntax", head(f"http://localhost{path}")),
                         ("body", head(path, fields="Content-Length: 0\r\n")),
                         ("path", head(f"/a/..{path}")),
                         ("host", head(path, "LOCALHOST")),
                         ("local", head(own))]:
        rig.lend(raw, path)
        with rig.counting(request=0, **{reason: 1}):
            raw.send(text)
            assert raw.response().body == b"hello"

    rig.lend(raw, path)
    splits = rig.counted("split")
    raw.send(head(path)[:20])
    rig.entry.wait_for_metric(SEGMENTS, {"reason": "split"}, splits + 1)
    raw.send(head(path)[20:])
    assert raw.response().body == b"hello"


def test_an_upload_arrives_whole_on_a_connection_that_was_lent(rig):
    path, upload = rig.offer(), f"/{uuid.uuid4().hex}"
    rig.origin.serve(upload)
    raw = rig.lent(path)
    raw.send(head(upload, fields=f"Content-Length: {4 * MIB}\r\n", method="PUT"))
    raw.send(Seeded(4 * MIB)[:])
    assert raw.response().status == 200
    assert rig.origin.seen(upload)[0].body == Seeded(4 * MIB)[:]
    rig.lend(raw, path)


@pytest.mark.parametrize("host", ["local", "limited", "signed"])
def test_some_zones_are_left_to_the_daemon(rig, host):
    path, raw = rig.offer(host=host), rig.entry.raw()
    with rig.counting(request=0):
        assert [ask(raw, path, host).body for _ in range(20)] == [b"hello"] * 20


def test_a_miss_is_declined_and_then_fetched_and_logged_once(rig):
    path = rig.offer()
    raw, private = rig.lent(path), f"{path}2"
    rig.origin.serve(private, b"mine", {"Cache-Control": "no-store"})
    with rig.counting(declined=1):
        assert ask(raw, private).body == b"mine"
    rig.lend(raw, path)
    ask(raw, f"{path}?last")
    wait_until(lambda: logged(rig.entry, f"{path}?last"))
    assert rig.origin.count(private) == len(logged(rig.entry, private)) == 1
    assert not logged(rig.owner, private)


def test_a_head_that_the_owner_cannot_parse_is_refused_by_the_daemon(rig):
    path = rig.offer()
    raw = rig.lent(path)
    with rig.counting(request=1, response=0):
        assert ask(raw, path, fields="no colon\r\n").status == 400
    assert raw.read_to_end() == b""


def test_large_responses_are_spliced_and_seldom_tried_in_the_kernel(rig):
    path = rig.offer()
    raw = rig.lent(path)
    rig.origin.serve(f"{path}2", Seeded(MIB))
    spliced = rig.entry.metric("ringside_sent_bytes_total", {"path": "splice"})
    declined = rig.counted("declined")
    for _ in range(30):
        ask(raw, f"{path}2").check(Seeded(MIB))
    assert 1 <= rig.counted("declined") - declined <= 10
    assert rig.entry.metric("ringside_sent_bytes_total", {"path": "splice"}) > spliced + 15 * MIB


def wait_until_full(raw):
    """Until what has arrived and is unread stays the same for 20 looks."""
    history = []

    def is_steady():
        history.append(struct.unpack("i", fcntl.ioctl(raw.socket, termios.FIONREAD, bytes(4)))[0])
        return history[-1] and history[-20:] == [history[-1]] * 20
    wait_until(is_steady)


def test_a_client_that_stops_reading_a_gibibyte_holds_under_4_mib(rig):
    path = rig.offer()
    rig.origin.serve(f"{path}2", Seeded(GIB), {"Cache-Control": "no-store"})
    with rig.lent(path) as raw:
        before = socket_memory(rig.entry) + rig.entry.own_memory()
        with rig.counting(declined=1, response=0):
            raw.send(head(f"{path}2"))
            wait_until_full(raw)
        assert socket_memory(rig.entry) + rig.entry.own_memory() - before < 4 * MIB
        assert raw.open().read(8 * MIB) == Seeded(GIB)[:8 * MIB]


def test_a_client_that_asks_without_reading_gets_no_more_from_the_kernel(rig):
    path = rig.offer(Seeded(LARGEST))
    raw = rig.lent(path, receive_buffer=16 * KIB)
    requests, memory = rig.counted("request"), socket_memory(rig.entry)
    for _ in range(300):
        raw.send(head(path))
        rig.owner.get(path)  # leaves the time for an answer
    assert rig.counted("request") - requests <= 10
    assert socket_memory(rig.entry) - memory < 5 * MIB
    raw.socket.shutdown(socket.SHUT_WR)
    for _ in range(300):
        raw.response().check(Seeded(LARGEST))
    assert raw.read_to_end() == b""


def test_a_pipelined_request_and_a_half_close_wait_for_the_kernels_response(rig):
    path, own = rig.offer(Seeded(LARGEST)), rig.cluster.path_owned_by(rig.entry)
    rig.origin.serve(own, b"second")
    raw = rig.lent(path, receive_buffer=4 * KIB)
    passed = rig.counted("pipelined")
    with rig.stalled_request(raw, path):
        raw.send(head(own))
        raw.socket.shutdown(socket.SHUT_WR)
        rig.entry.wait_for_metric(SEGMENTS, {"reason": "pipelined"}, passed + 1)
    raw.response().check(Seeded(LARGEST))
    assert raw.response().body == b"second" and raw.read_to_end() == b""


def test_clients_that_mix_everything_each_get_their_own_responses_in_order(rig):
    bodies = {rig.offer(body): body for body in [Seeded(size, size) for size in (
        1, 100, KIB, 2 * KIB, 9 * KIB, LARGEST, LARGEST + 1)]}
    own = rig.cluster.path_owned_by(rig.entry)
    bodies[own] = Seeded(5, own)
    rig.origin.serve(own, bodies[own])
    paths, before = list(bodies), rig.counted("request")
    clients = [rig.lent(paths[0]) for _ in range(4)]

    def browse(index):
        choices = iter(Seeded(KIB, index)[:])
        for _ in range(200):
            burst = [paths[next(choices) % len(paths)] for _ in range(1 + next(choices) // 200)]
            for path in burst:
                clients[index].send(head(path))
            for path in burst:
                clients[index].response().check(bodies[path])
    concurrently(browse, len(clients))
    assert rig.counted("request") > before + len(clients)


def test_a_purge_is_in_force_at_once_and_rests_the_lane(rig):
    path = rig.offer(b"old")
    raw = rig.lent(path)
    rig.origin.serve(path, b"new")
    rig.entry.cli("purge", f"http://localhost{path}")
    with rig.counting(stale=1, request=0):
        assert ask(raw, path).body == b"new"
    wait_until(lambda: rig.owner.get(path).hit)
    rig.lend(raw, path)


def test_a_client_that_leaves_takes_its_lane_along(rig):
    def lanes():
        return rig.entry.host.run(tool("ss"), "-Htn", f"dport = {PLAINTEXT_PEER_PORT}").count("\n")

    path = rig.offer()
    raw = rig.lent(path)
    before, connections = lanes(), rig.entry.metric("ringside_sockmap_connections")
    with rig.stalled_request(raw, path):
        raw.reset()
        wait_until(lambda: lanes() < before)
    wait_until(lambda: rig.entry.metric("ringside_sockmap_connections") < connections)


def test_the_manual_lists_every_reason_and_pin_and_its_commands_work(rig):
    metrics = rig.entry.control("GET", "/v1/metrics").text
    assert re.findall(SEGMENTS + r'\{verdict="(\w+)",reason="(\w+)"', metrics) == re.findall(
        r"^\| (redirect|pass|drop) \| `(\w+)` \|", MANUAL, re.M)
    assert all(f"`{pin.name}`" in MANUAL for pin in rig.pins.iterdir())
    printed = "".join(rig.entry.host.run(tool("bpftool"), *shlex.split(
        line.replace("/sys/fs/bpf/ringside", str(rig.pins))))
        for line in re.findall(r"^bpftool (.*)", MANUAL, re.M))
    assert '"no_lane"' in printed and '"lane_owners"' in printed
    assert "sharded in the kernel" in rig.entry.cli("status").stdout


def test_a_drain_closes_a_connection_only_after_the_kernels_response(rig):
    path = rig.offer(Seeded(LARGEST))
    idle, busy = rig.lent(path), rig.lent(path, receive_buffer=4 * KIB)
    with rig.stalled_request(busy, path):
        rig.entry.cli("drain")
        assert idle.read_to_end() == b""
    busy.response().check(Seeded(LARGEST))
    assert busy.read_to_end() == b""
    rig.entry.cli("resume")
    wait_until(lambda: all(member["state"] == "active" for node in rig.cluster.nodes
                           for member in node.members().values()))


def test_a_request_whose_owner_dies_is_retried(lab):
    with rigged(lab) as rig:
        path = rig.offer()
        raw = rig.lent(path)
        with rig.stalled_request(raw, path):
            rig.owner.kill()
        assert raw.response().body == b"hello" and rig.entry.metric(RETRIED) == 1
        with rig.counting(request=0):
            assert ask(raw, path).body == b"hello"


def test_a_request_whose_owner_is_silent_is_retried(lab):
    with rigged(lab, {"cluster": {"peer_timeout": "1s"}}) as rig:
        path = rig.offer()
        raw = rig.lent(path)
        with rig.stalled_request(raw, path):
            assert raw.response().body == b"hello" and rig.entry.metric(RETRIED) >= 1


def test_a_client_is_reset_if_the_owner_dies_in_the_middle_of_a_response(lab):
    with rigged(lab, {"cluster": {"peer_timeout": "4s"}}) as rig:
        path = rig.offer()
        rig.origin.serve(f"{path}2", Seeded(LARGEST))
        wait_until(lambda: rig.owner.get(f"{path}2").hit)
        raw = rig.lent(path)
        rig.entry.host.nft(f"""table inet loss {{
            chain input {{
                type filter hook input priority 0
                tcp sport {PLAINTEXT_PEER_PORT} quota over 20000 bytes drop
            }}
        }}""")
        raw.send(head(f"{path}2"))
        response = raw.open().wait_for_head()
        rig.owner.kill()
        assert not response.check(Seeded(LARGEST), may_be_cut=True)


def test_an_object_that_is_hot_at_its_owner_is_declined(lab):
    with rigged(lab, owner={"cluster": {"hot_rate": 5}}) as rig:
        path, raw = rig.offer(), rig.entry.raw()
        wait_until(lambda: all(ask(raw, path).hit for _ in range(20)) and rig.counted("declined"))


def test_the_idle_timeout_runs_from_the_kernels_last_response(lab):
    with rigged(lab) as rig:
        path = rig.offer()
        rig.entry.sighup(merged(rig.entry.config, {"client_timeouts": {"idle": "3s"}}))
        busy, quiet = rig.lent(path), rig.lent(path)
        wait_until(lambda: ask(busy, path).hit and rig.entry.metric(
            "ringside_connections_closed_total", {"reason": "idle_timeout"}))
        assert quiet.read_to_end() == b"" and ask(busy, path).hit


def test_a_restart_keeps_the_counters_and_without_privileges_the_daemon_relays(lab):
    with rigged(lab) as rig:
        path = rig.offer()
        rig.lent(path)
        requests = rig.counted("request")
        rig.entry.restart()
        assert rig.counted("request") == requests
        rig.entry.prefix += [tool("setpriv"), "--bounding-set=-sys_admin,-bpf,-net_admin"]
        rig.entry.restart()
        rig.entry.wait_for_log("no sockmap.*start as root")
        assert "no sockmap" in rig.entry.cli("status").stdout
        raw = rig.entry.raw()
        assert [ask(raw, path).body for _ in range(5)] == [b"hello"] * 5


def test_the_kernel_finds_the_owner_of_each_file_in_a_zone_that_is_sharded_by_url(rig):
    def is_relayed(path):
        before = rig.entry.metric("ringside_relay_requests_total")
        rig.origin.serve(path)
        wait_until(lambda: rig.entry.get(path, host="flat").hit)
        return rig.entry.metric("ringside_relay_requests_total") > before

    relayed = {path: is_relayed(path) for path in (f"/flat/{number}.png" for number in range(10))}
    theirs = [path for path in relayed if relayed[path]]
    raw = rig.lent(theirs[0], "flat")
    with rig.counting(response=len(theirs), declined=0):
        for path in theirs:
            assert ask(raw, path, "flat").hit
    with rig.counting(local=1, request=0):
        assert ask(raw, next(path for path in relayed if not relayed[path]), "flat").hit


def test_lending_goes_on_after_an_upgrade_and_an_unused_lane_holds_no_stop(lab):
    with rigged(lab, {"shutdown_timeout": "1h"}) as rig:
        path = rig.offer()
        raw = rig.lent(path)
        upgrade(rig.entry)
        raw.close()
        wait_for_formers(rig.entry)
        rig.lent(path)

        lane = rig.entry.host.raw((rig.owner.host.address, PLAINTEXT_PEER_PORT))
        lane.send(f"CLIENT {0:032x}\r\n")
        assert rig.owner.get(path).hit
        rig.owner.stop()
        lane.close()

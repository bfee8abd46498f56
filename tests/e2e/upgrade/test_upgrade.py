"""`ringside upgrade` on one node."""
import os
import pwd
import signal
import socket
import struct
import time
from pathlib import Path

import pytest

from harness import (KIB, MIB, PATIENCE_S, PROTOCOLS, Client, Cut, Gate, Seeded, free_port,
                     wait_until)
from harness.upgrading import (HeldUpgrade, install, repeating, serving_pid, start_replaceable,
                               status, upgrade, wait_for_end, wait_for_formers)

STORES = {"file": "64M", "memory": ["ram:64M"]}


def zone(origin, **keys):
    return {"zones": {"site": {"hosts": ["*"], "origin": origin.url, "purge_from": ["127.0.0.1"]}},
            "client_timeouts": {"head": "1m"}, **keys}


@pytest.fixture
def make_node(make_edge, origin):
    def make(config=None, **options):
        return start_replaceable(make_edge(None, zone(origin, **(config or {})), start=False,
                                           **options))
    return make


def paused_download(edge, path, protocol="http1"):
    """Far more of the body than the sockets hold is still to be sent."""
    return edge.client(protocol, receive_buffer=16 * KIB).open(path)


def begin_request(edge, line):
    """A request that only the process which now serves can answer, once its head has ended."""
    raw = edge.raw()
    raw.send(f"GET /hold HTTP/1.1\r\nHost: localhost\r\n\r\n{line} HTTP/1.1\r\n")
    raw.response()
    return raw


def end_request(raw):
    raw.send("Host: localhost\r\nContent-Length: 0\r\n\r\n")
    return raw.response()


def keeps_asking(edge, protocol, path):
    """A client that never retries. One that has paused for long is no longer owed a warning."""
    def ask():
        nonlocal answered
        try:
            assert client.get(path).status == 200
        except (Cut, ConnectionError):
            if time.monotonic() - answered < 0.9:
                raise
            client.close()
        answered = time.monotonic()
    client, answered = edge.client(protocol), time.monotonic()
    return ask


@pytest.mark.parametrize("store", STORES)
def test_clients_notice_nothing_and_the_cache_stays_warm(origin, make_node, store):
    edge, film, gate = make_node(store=STORES[store]), Seeded(12 * MIB), Gate(at=MIB)
    origin.serve("/small")
    origin.serve("/film", film)
    origin.serve("/filling", Seeded(2 * MIB, 1), gate=gate, etag=None, ranges=False, chunked=True)
    edge.get("/small"), edge.get("/small", protocol="tls"), edge.get("/film")
    edge.wait_for_metric("ringside_disk_unsynced_records", equals=0)
    downloads = [paused_download(edge, "/film"), paused_download(edge, "/film", "h2")]
    edge.get("/film", protocol="tls")
    filling = edge.client().open("/filling")
    gate.wait_reached()
    first = serving_pid(edge)

    with repeating(lambda: edge.get("/small"), lambda: edge.get("/small", protocol="h2"),
                   *(keeps_asking(edge, protocol, "/small") for protocol in PROTOCOLS[:2])):
        answers = [upgrade(edge), upgrade(edge)]

    assert [answer["former_pid"] for answer in answers] == [first, answers[0]["pid"]]
    assert answers[0]["running_requests"] >= 2 and serving_pid(edge) == answers[1]["pid"]
    wait_for_end(answers[0]["pid"])
    wait_for_formers(edge, 1)
    gate.open()
    filling.check(Seeded(2 * MIB, 1))
    for download in downloads:
        download.check(film)
    wait_for_formers(edge)
    again = edge.client().open("/film")
    assert again.hit and again.check(film) and origin.count("/small") == 2
    assert "damaged" not in "".join(edge.log)


@pytest.mark.parametrize("store", [["ram:16M"], "16M"], ids=["memory", "file"])
def test_an_old_download_gets_no_byte_of_what_the_new_process_writes(origin, make_node, store):
    edge, film = make_node(store=store), Seeded(10 * MIB)
    origin.serve("/film", film)
    origin.serve("/other/*", Seeded(4 * MIB, 1))
    edge.get("/film")
    edge.wait_for_metric("ringside_disk_unsynced_records", equals=0)
    download = paused_download(edge, "/film")
    upgrade(edge)

    for number in range(12):
        edge.get(f"/other/{number}")
    edge.wait_for_metric("ringside_disk_unsynced_records", equals=0)

    download.check(film)
    assert origin.count("/film") > 1, "nothing was overwritten, so this shows nothing"


@pytest.mark.parametrize("store", STORES)
def test_purges_and_changes_hold_across_the_two_processes(origin, make_node, store):
    edge, gate = make_node(store=STORES[store]), Gate(at=MIB)
    origin.serve("/*")
    origin.serve("/late", Seeded(2 * MIB), gate=gate, etag=None, ranges=False, chunked=True)
    for name in "before", "posted", "during", "by-old", "by-new", "posted-late", "kept":
        edge.get(f"/{name}")
    edge.request("PURGE", "/before")
    late = edge.client().open("/late")
    lines = ["GET /kept", "GET /by-new", "PURGE /by-old", "POST /posted-late"]
    kept, by_new, by_old, posted_late = (begin_request(edge, line) for line in lines)

    held = HeldUpgrade(edge)
    edge.request("POST", "/posted", body=b"")
    assert not edge.get("/fetched").hit
    during = edge.client().start("/during", method="PURGE")
    assert held.finish().returncode == 0
    assert during.status == 200
    assert edge.request("PURGE", "/by-new").status == 200
    assert not end_request(by_new).hit and origin.count("/by-new") == 2
    assert end_request(by_old).status == end_request(posted_late).status == 200
    assert end_request(kept).headers["Connection"] == "close"
    gate.open()
    late.check(Seeded(2 * MIB))
    for raw in kept, by_new, by_old, posted_late:
        raw.close()
    late.close()
    wait_for_formers(edge)

    def check():
        for name in "before", "posted", "during", "by-old", "posted-late":
            assert not edge.request("GET", f"/{name}", {"Cache-Control": "only-if-cached"}).hit
        assert all(edge.get(f"/{name}").hit for name in ("kept", "fetched", "late"))
    check()
    if store == "file":
        edge.restart()
        assert edge.get("/fetched").hit and edge.get("/late").hit
        assert status(edge)["purge_sequence"] == 4


def test_the_old_process_heeds_a_post_to_the_new_one_and_takes_no_drain(origin, make_node):
    edge = make_node()
    origin.serve("/*")
    edge.get("/posted"), edge.get("/kept")
    posted, kept = begin_request(edge, "GET /posted"), begin_request(edge, "GET /kept")
    with socket.socket(socket.AF_UNIX) as control:
        control.settimeout(PATIENCE_S)
        control.connect(str(edge.control_path))
        control.sendall(b"POST /v1/drain HTTP/1.1\r\n")
        upgrade(edge)
        control.sendall(b"Host: localhost\r\nContent-Length: 0\r\n\r\n")
        assert control.recv(4096).startswith(b"HTTP/1.1 503 ")

    edge.request("POST", "/posted", body=b"")

    assert not end_request(posted).hit and origin.count("/posted") == 3
    assert end_request(kept).hit


def test_a_new_state_directory_gets_the_purges_only_if_the_upgrade_succeeds(origin, make_node):
    edge = make_node()
    origin.serve("/*")
    edge.get("/purged")
    edge.write_config(zone(origin, state_directory="first"))
    assert HeldUpgrade(edge).finish(kill=True).returncode == 1
    edge.request("PURGE", "/purged")
    edge.restart()
    assert not edge.get("/purged").hit

    edge.get("/kept")
    edge.write_config(zone(origin, state_directory="second"))
    upgrade(edge)
    edge.request("PURGE", "/purged")
    edge.restart()
    assert edge.get("/kept").hit and not edge.get("/purged").hit


def test_a_bad_binary_or_file_leaves_the_node_as_it_was(origin, make_node):
    edge = make_node()
    origin.serve("/*")
    pid, hello = edge.pid, """printf '{"type":"hello","version":2}' >&3; read -r line <&3"""

    def refusal(*options):
        result = edge.cli("upgrade", *options)
        assert result.returncode == 1 and serving_pid(edge) == pid
        return result.stderr

    with repeating(lambda: edge.get("/a")):
        for script, reason in {"exit 2": "status 2; a release without `ringside upgrade`",
                               "kill -SEGV $$": "Segmentation fault",
                               hello: "by version 2 of the handover"}.items():
            install(edge, script)
            assert reason in refusal()
        install(edge, "read -r line <&3")
        assert "did not answer within 0.1 s" in refusal("--timeout", "100ms")
        edge.binary.write_bytes(b"\x7fELF cut short")
        assert "Exec format error" in refusal()
        edge.binary.unlink()
        assert f"cannot start {edge.binary}: No such file" in refusal()
        install(edge)
        edge.write_config({"zonez": 1})
        assert 'unknown key "zonez"' in refusal()
        # The disks are frozen by the time that this is found.
        edge.write_config(zone(origin, control={"group": "no-such-group"}))
        assert 'there is no group "no-such-group"' in refusal()
        edge.write_config(zone(origin))

        edge.get("/purged")
        held = HeldUpgrade(edge)
        assert "another upgrade is running" in refusal()
        assert "the node reloads after it" in edge.cli("reload").stderr
        purge = edge.client().start("/purged", method="PURGE")
        edge.get("/frozen")
        assert "was ended by a signal" in held.finish(kill=True).stderr
        assert purge.status == 200
        edge.wait_for_log("reloaded: generation")

    assert edge.metric("ringside_upgrade_failures_total") == 9
    edge.get("/thawed")
    edge.restart()
    assert edge.get("/frozen").hit and edge.get("/thawed").hit and not edge.get("/purged").hit


def test_it_applies_the_settings_that_need_a_restart_and_keeps_a_drain(origin, make_node):
    def configure(workers, *ports, **keys):
        return {"workers": workers, "listen": [f"127.0.0.1:{port}" for port in ports], **keys}

    def get(port):
        with Client(("127.0.0.1", port)) as client:
            return client.get("/a")

    kept, dropped, added = free_port(), free_port(), free_port()
    edge = make_node(configure(3, kept, dropped), workers=None, listen=None)
    origin.serve("/a")
    assert edge.cli("drain").returncode == 0

    with repeating(lambda: get(kept)):
        edge.write_config(zone(origin, **configure(1, kept, added, access_log="log")))
        upgrade(edge)
        assert status(edge)["workers"] == 1 and all(get(kept).hit for _ in range(20))
        edge.write_config(zone(origin, **configure(4, kept, added)))
        upgrade(edge)

    assert status(edge)["workers"] == 4 and status(edge)["state"] == "draining"
    assert all(get(port).hit for port in [kept, added] * 10)
    wait_for_formers(edge)
    assert '"/a"' in (edge.folder / "log").read_text()
    with pytest.raises(ConnectionRefusedError):
        get(dropped)


def test_a_stop_during_an_upgrade_ends_both_processes(make_node):
    edge = make_node()
    held = HeldUpgrade(edge)

    edge.signal(signal.SIGTERM)

    edge.wait_for_log("upgrade failed, .*: the node is stopping")
    assert "the node is stopping" in held.finish().stderr
    edge.wait_for_exit()
    assert not edge.control_path.exists()


def test_the_first_process_still_stands_for_the_node(origin, make_node):
    edge, gate = make_node({"shutdown_timeout": "1h"}), Gate(at=1000)
    origin.serve("/slow", Seeded(MIB), gate=gate)
    origin.serve("/stuck", Seeded(MIB), gate=Gate(at=1000))
    upgrade(edge)
    wait_for_formers(edge)
    edge.sighup()
    edge.wait_for_log("reloaded: generation 2")
    slow, stuck = edge.client().open("/slow"), edge.client().open("/stuck")
    upgrade(edge)

    edge.signal(signal.SIGTERM)
    edge.wait_for_log("^ringside: stopping")
    gate.open()
    slow.check(Seeded(MIB))
    assert edge.process.poll() is None
    edge.signal(signal.SIGTERM)
    with pytest.raises(Cut):
        stuck.read()
    edge.wait_for_exit()

    pid = upgrade(edge.start())["pid"]
    edge.kill()
    wait_for_end(pid)
    os.kill(upgrade(edge.start())["pid"], signal.SIGKILL)
    edge.wait_for_exit(128 + signal.SIGKILL)


def test_systemd_is_told_of_the_new_process_before_it_hears_from_it(make_edge, origin, scratch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(scratch / "notify"))
        manager.settimeout(PATIENCE_S)
        manager.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)

        def hear():
            text, [(_, _, credentials)], _, _ = manager.recvmsg(256, 256)
            return struct.unpack("3i", credentials)[0], text.decode()
        edge = make_edge(origin, prefix=["sh", "-c", 'WATCHDOG_PID=$$ exec "$@"', "sh"],
                         environment={"NOTIFY_SOCKET": str(scratch / "notify"),
                                      "WATCHDOG_USEC": "2000000"})
        old, new = edge.pid, upgrade(edge)["pid"]
        try:
            assert edge.process.wait(PATIENCE_S) == 0
            heard = list(iter(hear, (new, "WATCHDOG=1")))
            assert [told for told in heard if told != (old, "WATCHDOG=1")] == [
                (old, "READY=1"), (old, f"MAINPID={new}"), (new, "READY=1")]
        finally:
            os.kill(new, signal.SIGTERM)
        assert (new, "STOPPING=1") in iter(hear, None)
    edge.wait_for_exit()


@pytest.mark.needs_root
def test_it_works_after_root_was_dropped(origin, make_edge):
    edge = make_edge(None, zone(origin, user="nobody"), start=False)
    edge.config_path.chmod(0o600)
    start_replaceable(edge)
    origin.serve("/*")
    edge.get("/a"), edge.get("/purged")
    install(edge, "id -u; exec sleep 60")
    assert "did not answer" in edge.cli("upgrade", "--timeout", "1s").stderr
    edge.wait_for_log("^0$")
    install(edge)

    pid = [upgrade(edge), upgrade(edge)][1]["pid"]

    assert edge.get("/a").hit and edge.request("PURGE", "/purged").status == 200
    for path in Path(f"/proc/{pid}/task").glob("*/status"):
        assert f"Uid:\t{pwd.getpwnam('nobody').pw_uid}\t" in path.read_text()
    [opener] = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    wait_until(lambda: len(os.listdir(f"/proc/{opener}/fd")) == 4, "an opener without sockets")
    edge.restart()
    assert edge.get("/a").hit and not edge.get("/purged").hit

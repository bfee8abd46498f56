"""Starting and stopping: defaults, failures, state, signals, privileges and systemd."""
import os
import pwd
import re
import shutil
import signal
import socket
import subprocess
import time
from pathlib import Path

import pytest

from harness import (BINARY, MIB, PATIENCE_S, Cut, Gate, Seeded, certificate, concurrently,
                     free_port, ringside, tool, wait_until)

# A network, a /run and a /var/lib of the daemon's own, where its defaults meet nobody else's.
ISOLATED = ["unshare", "--net", "--mount", "sh", "-ec",
            'ip link set lo up; mount -t tmpfs none /run; mount -t tmpfs none /var/lib; exec "$@"',
            "sh"]


def failure_line(edge):
    text = edge.fail_to_start()
    assert len(edge.log) == 1 and text.startswith("ringside: "), text
    return text


def thread_names(edge):
    return [path.read_text().strip() for path in Path(f"/proc/{edge.pid}/task").glob("*/comm")]


def test_help_and_version():
    assert re.fullmatch(r"ringside \S+\n", ringside("--version").stdout)
    commands = re.findall(r"^  (\w+) ", ringside("--help").stdout, re.MULTILINE)
    assert "serve" in commands
    for command in commands:
        result = ringside(command, "--help")
        assert result.returncode == 0 and f"Usage: ringside {command}" in result.stdout


@pytest.mark.parametrize("words, cause", [
    ([], "Usage"),
    (["sreve"], "unknown command 'sreve'"),
    (["serve"], "--origin"),
    (["serve", "--orign=x"], "unknown option '--orign'"),
    (["serve", "--origin"], "--origin needs a value"),
    (["serve", "--config", "--workers", "1"], "--config needs a value"),
    (["serve", "--config=a", "--config=b"], "--config is given twice"),
    (["serve", "--overwrite-store=no"], "takes no value"),
    (["serve", "extra"], "unexpected argument 'extra'"),
    (["serve", "--config=absent.yaml", "--workers=many"], "many"),
    (["check"], "check needs FILE"),
])
def test_wrong_usage_exits_with_2(words, cause):
    result = ringside(*words)
    assert (result.returncode, result.stdout) == (2, "") and cause in result.stderr


@pytest.fixture
def make_bare_edge(make_edge):
    """Starts an edge with --origin as its only flag, unless `options` add more."""
    def make(**options):
        unset = dict.fromkeys(["store", "workers", "listen", "listen_tls"])
        edge = make_edge("http://127.0.0.1:1", start=False, **{**unset, **options})
        edge.control_path = None
        return edge.start()
    return make


def inside(edge):
    return ["nsenter", "--target", edge.pid, "--net", "--mount"]


def status_from(edge):
    command = [*inside(edge), tool("curl"), "-s", "--noproxy", "*", edge.url()]
    return int(subprocess.check_output(map(str, command))[:3])


@pytest.mark.needs_root
def test_an_origin_is_all_that_it_needs(make_bare_edge):
    edge = make_bare_edge(prefix=ISOLATED)
    assert edge.listeners == [("http", "127.0.0.1", 8080)]
    edge.wait_for_log("256 MiB of memory")
    workers = [name for name in thread_names(edge) if name.startswith("worker-")]
    assert len(workers) == len(os.sched_getaffinity(0))
    assert status_from(edge) == 502
    assert not list(edge.folder.iterdir())


@pytest.mark.needs_root
@pytest.mark.parametrize("uid", [0, 65534])
def test_the_defaults_work_beside_another_instance(make_bare_edge, scratch, uid):
    first = make_bare_edge(prefix=ISOLATED)
    user = ["setpriv", f"--reuid={uid}", f"--regid={uid}", "--clear-groups"]
    second = make_bare_edge(prefix=inside(first) + user, listen="127.0.0.1:0",
                            binary=shutil.copy(BINARY, scratch),
                            environment={"XDG_RUNTIME_DIR": ""})
    assert status_from(first) == status_from(second) == 502


def test_it_listens_on_several_addresses_of_both_families(origin, make_edge):
    origin.serve("/a")
    edge = make_edge(origin, listen=["[::1]:0", "127.0.0.1:0"])
    assert [listener[:2] for listener in edge.listeners] == [
        ("http", "::1"), ("http", "127.0.0.1"), ("https", "127.0.0.1")]
    assert edge.get("/a").status == 200
    assert origin.seen()[0].headers["X-Forwarded-For"] == "::1"


def test_it_says_whether_the_host_lacks_ktls(edge):
    has_ktls = "tls" in Path("/proc/sys/net/ipv4/tcp_available_ulp").read_text()
    assert any("no kTLS" in line for line in edge.log) != has_ktls


def test_it_raises_its_descriptor_limit_and_says_if_a_setting_needs_more(origin, make_edge):
    edge = make_edge(origin, config={"max_connections": 800},
                     prefix=["prlimit", "--nofile=100:900"])
    assert re.search(r"open files +900 +900", Path(f"/proc/{edge.pid}/limits").read_text())
    edge.wait_for_log("only 900 descriptors, so max_connections is 784")


def test_a_port_or_a_store_in_use_is_refused(origin, edge, make_edge):
    address = "%s:%d" % edge.address()
    assert address in failure_line(make_edge(origin, listen=address, start=False))
    assert "in use" in failure_line(make_edge(origin, store=[edge.store_path], start=False))


def test_a_foreign_file_is_overwritten_only_on_request(origin, make_edge):
    edge = make_edge(origin, start=False)
    edge.store_path.write_text("precious")
    assert "--overwrite-store" in failure_line(edge)
    assert list(edge.folder.iterdir()) == [edge.store_path]
    assert edge.store_path.read_text() == "precious"
    edge.arguments = ["--overwrite-store"]
    assert edge.start().get("/absent").status == 404


@pytest.mark.parametrize("options, cause", [
    ({"identity": ("absent.pem", "absent.key")}, "cannot read .*absent.pem"),
    ({"identity": ("/dev/zero", "/dev/zero")}, "larger than"),
    ({"store": ["absent/store:64M"]}, "absent/store"),
    ({"arguments": ["--config", "absent.yaml"]}, "absent.yaml"),
    ({"config": {"user": "no-such-user"}}, "no user 'no-such-user'"),
    ({"config": {"access_log": "absent/log"}}, "access log .*absent/log"),
])
def test_a_start_up_failure_is_one_line(origin, make_edge, options, cause):
    assert re.search(cause, failure_line(make_edge(origin, start=False, **options)))


def test_a_key_of_another_certificate_is_refused(origin, make_edge):
    identity = certificate().cert, certificate("other.example").key
    assert identity[1] in failure_line(make_edge(origin, identity=identity, start=False))


def test_a_restart_is_warm(origin, edge):
    bodies = {"/small": Seeded(100), "/large": Seeded(3 * MIB)}
    for path, body in bodies.items():
        origin.serve(path, body)
        edge.get(path)
    edge.restart()
    origin.stop()
    for path, body in bodies.items():
        response = edge.get(path)
        assert response.hit and response.check(body)


def test_the_state_is_found_from_whichever_store_remains(origin, make_edge, scratch):
    first, second = f"{scratch}/first:64M", f"{scratch}/second:64M"
    edge = make_edge(origin, store=[first, second])
    paths = [f"/{number}/a" for number in range(24)]
    origin.serve("/*")
    for path in paths:
        edge.get(path)
    assert (scratch / "second.state").readlink() == scratch / "first.state"
    edge.store = [second]
    edge.restart()
    assert any(edge.get(path).hit for path in paths)


def test_state_that_went_with_its_disk_is_made_anew(origin, make_edge, scratch):
    (scratch / "store.state").symlink_to(scratch / "gone")
    make_edge(origin, store=[f"{scratch}/store:64M"])
    assert (scratch / "store.state").is_dir()


def test_stores_with_different_states_are_not_mixed(origin, make_edge, scratch):
    for name in "ab":
        (scratch / f"{name}.state").mkdir()
    edge = make_edge(origin, store=[f"{scratch}/{name}:64M" for name in "ab"], start=False)
    assert "two state directories" in failure_line(edge)


def test_the_state_can_be_put_elsewhere(origin, make_edge, scratch):
    edge = make_edge(origin, arguments=["--state", scratch / "state"])
    assert list((scratch / "state").iterdir()) and not list(edge.folder.glob("*.state"))


@pytest.mark.needs_root
def test_a_node_with_only_devices_keeps_its_state_in_var_lib(origin, make_edge, scratch):
    with open(scratch / "disk", "wb") as disk:
        disk.truncate(64 * MIB)
    device = subprocess.check_output([tool("losetup"), "--find", "--show", disk.name], text=True)
    try:
        edge = make_edge(origin, store=[device.strip()], prefix=ISOLATED)
        assert list(Path(f"/proc/{edge.pid}/root/var/lib/ringside").iterdir())
        edge.stop()
    finally:
        subprocess.run([tool("losetup"), "--detach", device.strip()], check=True)


def refuses_connections(address):
    with socket.socket() as probe:
        return probe.connect_ex(address) != 0


@pytest.mark.tsan
def test_sigterm_finishes_running_responses_on_all_workers(origin, make_edge, protocol):
    edge = make_edge(origin, listen=f"127.0.0.1:{free_port()}")
    body, gate = Seeded(MIB), Gate(at=1000)
    origin.serve("/video", body, gate=gate)
    starter, *others = [edge.client(protocol).open("/video") for _ in range(8)]
    starter.close()
    edge.signal(signal.SIGTERM)
    wait_until(lambda: refuses_connections(edge.address()))
    gate.open()
    assert all(concurrently(lambda index: others[index].check(body), len(others)))
    edge.wait_for_exit()
    assert edge.start().get("/video", protocol=protocol).hit and origin.count() == 1


def test_an_idle_connection_does_not_delay_the_exit(origin, make_edge):
    edge = make_edge(origin, {"shutdown_timeout": "1h"})
    edge.client().get("/a")
    edge.signal(signal.SIGINT)
    edge.wait_for_exit(0)


@pytest.mark.parametrize("timeout, signals", [("1h", 2), ("100ms", 1)])
def test_a_second_signal_or_the_timeout_cuts_the_rest(origin, make_edge, timeout, signals):
    edge = make_edge(origin, {"shutdown_timeout": timeout})
    origin.serve("/stuck", Seeded(MIB), gate=Gate(at=1000))
    response = edge.client().open("/stuck")
    for _ in range(signals):
        edge.signal(signal.SIGTERM)
        edge.wait_for_log("stopping")
    with pytest.raises(Cut):
        response.read()
    edge.wait_for_exit(0)


def test_a_draining_node_serves_but_keeps_no_connection(origin, edge):
    origin.serve("/a")

    def closes():
        return {edge.get("/a").headers.get("Connection") == "close" for _ in range(8)}
    assert edge.cli("drain").returncode == 0
    wait_until(lambda: closes() == {True})
    assert edge.cli("resume").returncode == 0
    wait_until(lambda: closes() == {False})


def test_a_drain_warns_a_busy_connection_before_closing_it(origin, edge):
    origin.serve("/a")

    def was_warned():
        """None if the machine has stalled for so long that the connection was not busy."""
        assert edge.control("POST", "/v1/resume").status == 200
        client = edge.client()
        wait_until(lambda: "Connection" not in client.get("/a").headers)
        connection, began = client.connections[-1], time.monotonic()
        assert "Connection" not in client.get("/a").headers
        assert edge.control("POST", "/v1/drain").json()["warning"] is None
        wait_until(lambda: all("Connection" in edge.get("/a").headers for _ in range(8)))
        try:
            response = client.get("/a")
        except (Cut, ConnectionError):
            assert time.monotonic() - began > 0.9
            return None
        return client.connections[-1] is connection and response.headers["Connection"] == "close"
    wait_until(was_warned)


def test_it_reports_to_systemd(origin, make_edge, scratch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(scratch / "notify"))
        manager.settimeout(PATIENCE_S)

        def next_change():
            return next(text for text in iter(lambda: manager.recv(256), None)
                        if text != b"WATCHDOG=1")
        edge = make_edge(origin, environment={"NOTIFY_SOCKET": str(scratch / "notify"),
                                              "WATCHDOG_USEC": "400000"})
        assert [manager.recv(256) for _ in range(3)] == [b"READY=1"] + [b"WATCHDOG=1"] * 2
        edge.sighup()
        assert re.fullmatch(rb"RELOADING=1\nMONOTONIC_USEC=\d+", next_change())
        assert next_change() == b"READY=1"
        edge.signal(signal.SIGTERM)
        assert next_change() == b"STOPPING=1"
    edge.wait_for_exit()


@pytest.fixture
def unprivileged(origin, make_edge, scratch):
    """Runs as nobody, with its file, key and log where only root can reach."""
    vault = scratch / "vault"
    vault.mkdir(mode=0o700)
    identity = [shutil.copy(path, vault) for path in certificate()]
    edge = make_edge(origin, {"user": "nobody", "access_log": vault / "log"}, identity=identity,
                     start=False)
    edge.config_path.chmod(0o600)
    edge.vault = vault
    return edge.start()


@pytest.mark.needs_root
def test_every_thread_drops_root(unprivileged):
    nobody = pwd.getpwnam("nobody")
    for path in Path(f"/proc/{unprivileged.pid}/task").glob("*/status"):
        status = dict(line.split(":", 1) for line in path.read_text().splitlines())
        assert status["Uid"].split() == [str(nobody.pw_uid)] * 4
        assert status["Gid"].split() == [str(nobody.pw_gid)] * 4
        assert "0" not in status["Groups"].split() and int(status["CapEff"], 16) == 0


@pytest.mark.needs_root
def test_without_root_it_still_purges_and_restarts_warm(origin, unprivileged):
    origin.serve("/*")
    for path in ("/kept", "/purged"):
        unprivileged.get(path)
    assert unprivileged.cli("purge", "http://localhost/purged").returncode == 0
    unprivileged.restart()
    assert unprivileged.get("/kept").hit and not unprivileged.get("/purged").hit


@pytest.mark.needs_root
def test_without_root_it_still_reads_new_keys_and_reopens_its_log(origin, unprivileged):
    edge, log = unprivileged, unprivileged.vault / "log"
    chain, key = [shutil.copy(path, edge.vault) for path in certificate("new.example")]
    edge.write_config({"user": "nobody", "access_log": log, "zones": {"new": {
        "hosts": "new.example", "origin": origin.url,
        "certificates": {"chain": chain, "key": key}}}})
    edge.config_path.chmod(0o600)
    assert edge.cli("reload").returncode == 0
    log.unlink()
    edge.signal(signal.SIGUSR1)
    wait_until(log.exists)
    assert edge.get("/fresh", protocol="tls", server_name="new.example").status == 404
    wait_until(lambda: "/fresh" in log.read_text())


@pytest.mark.needs_root
def test_the_root_process_ends_with_the_daemon(unprivileged):
    pid = unprivileged.pid
    [opener] = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    command = os.open(f"/proc/{opener}/cmdline", os.O_RDONLY)
    unprivileged.kill()

    def has_ended():
        try:
            return not os.pread(command, 1, 0)
        except ProcessLookupError:
            return True
    wait_until(has_ended)
    os.close(command)


@pytest.mark.needs_root
def test_state_that_the_user_cannot_write_is_reported(origin, make_edge):
    edge = make_edge(origin)
    edge.stop()
    edge.write_config({"user": "nobody"})
    assert "chown" in failure_line(edge)

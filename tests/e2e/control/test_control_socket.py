"""The control socket as a file, and what all routes have in common."""
import grp
import json
import os
import pwd
import shutil
import signal
import stat
import subprocess

import pytest

from harness import BINARY, MIB, Client, Gate, RawClient, concurrently, ringside, wait_until

# Runs a command with an empty /run, so that defaults never reach a node of this machine.
PRIVATE_RUN = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none /run && exec "$@"', "sh"]


def test_the_socket_is_for_owner_and_group_and_goes_with_the_node(edge):
    assert stat.filemode(edge.control_path.stat().st_mode) == "srw-rw----"
    edge.stop()
    assert not edge.control_path.exists()


@pytest.mark.needs_root
def test_the_socket_belongs_to_the_configured_user_and_group(make_edge, origin):
    edge = make_edge(origin, {"user": "nobody", "control": {"group": "daemon"}})
    status = edge.control_path.stat()
    assert status.st_uid == pwd.getpwnam("nobody").pw_uid
    assert status.st_gid == grp.getgrnam("daemon").gr_gid


def test_an_unknown_group_stops_the_start(make_edge, origin):
    edge = make_edge(origin, {"control": {"group": "no-such-group"}}, start=False)
    assert 'no group "no-such-group"' in edge.fail_to_start()


def test_a_socket_left_by_a_crash_is_replaced(edge):
    edge.kill()
    assert edge.control_path.exists()
    assert edge.start().control("GET", "/v1/status").status == 200


def test_a_socket_in_use_is_refused_and_keeps_working(edge, make_edge, origin):
    second = make_edge(origin, start=False)
    second.control_path = edge.control_path
    assert str(edge.control_path) in second.fail_to_start()
    assert edge.control("GET", "/v1/status").status == 200


def test_a_file_in_the_sockets_place_is_left_alone(make_edge, origin):
    edge = make_edge(origin, start=False)
    edge.control_path.write_text("precious")
    edge.fail_to_start()
    assert edge.control_path.read_text() == "precious"


@pytest.mark.needs_root
def test_node_and_subcommands_agree_on_the_default_socket(make_edge, origin):
    edge = make_edge(origin, prefix=PRIVATE_RUN, start=False)
    edge.control_path = None
    inside = ["nsenter", "--mount", "--target", str(edge.start().pid)]
    assert os.path.exists(f"/proc/{edge.pid}/root/run/ringside/control.sock")
    assert b": ready" in subprocess.check_output([*inside, BINARY, "status"])

    second = make_edge(origin, prefix=inside, start=False)
    second.control_path = None
    second.start().wait_for_log("no control socket")


@pytest.mark.needs_root
def test_another_user_gets_a_socket_of_their_own_and_not_roots(edge, make_edge, origin, scratch):
    binary = shutil.copy(BINARY, scratch)
    as_nobody = [*PRIVATE_RUN, "setpriv", "--reuid=65534", "--regid=65534", "--clear-groups",
                 "env", f"XDG_RUNTIME_DIR={scratch}"]
    own = make_edge(origin, prefix=as_nobody, binary=binary, listen_tls=None, start=False)
    own.control_path = None
    own.start()
    assert (scratch / "ringside.sock").is_socket()
    assert own.url("") in subprocess.check_output([*as_nobody, binary, "status"], text=True)

    refused = subprocess.run([*as_nobody, binary, "drain", "--control", edge.control_path],
                             capture_output=True, text=True)
    assert refused.returncode == 1 and "permission denied" in refused.stderr


def test_a_subcommand_says_when_no_node_answers(scratch):
    result = ringside("status", "--control", scratch / "absent.sock")
    assert result.returncode == 1
    assert f"no node answers at {scratch}/absent.sock" in result.stderr


def test_curl_can_do_what_the_subcommands_do(edge):
    answer = subprocess.check_output(["curl", "-sf", "--unix-socket", edge.control_path, "-d",
                                      '{"zone": "default"}', "http://localhost/v1/purge"])
    assert json.loads(answer)["rules"] == 1


def test_bad_calls_get_json_errors_that_name_the_cause(edge):
    url = "http://localhost/a"
    for method, target, body, status, code, cause in [
        ("GET", "/v2/status", None, 404, "not-found", "no such route"),
        ("GET", "/v1/purge", None, 405, "method-not-allowed", "takes POST"),
        ("POST", "/v1/purge", '{"url": ', 400, "bad-request", "line 1"),
        ("POST", "/v1/purge", '{"url": "a", "url": "b"}', 400, "bad-request", "duplicate"),
        ("POST", "/v1/purge", "[]", 400, "bad-request", "JSON object"),
        ("POST", "/v1/purge", None, 400, "bad-request", "one of"),
        ("POST", "/v1/purge", {"url": url, "sof": True}, 400, "bad-request", '"sof"'),
        ("POST", "/v1/purge", {"url": url, "soft": "no"}, 400, "bad-request", "true or false"),
        ("POST", "/v1/purge", {"url": url, "zone": "default"}, 400, "bad-request", "one of"),
        ("POST", "/v1/purge", {"tag": "", "zone": "default"}, 400, "bad-request", "not empty"),
        ("POST", "/v1/purge", {"tag": "two words"}, 400, "bad-request", "one word"),
        ("POST", "/v1/purge", {"url": "/a"}, 400, "bad-request", "not a URL"),
        ("POST", "/v1/purge", {"zone": "other"}, 404, "not-found", '"other"'),
        ("POST", "/v1/purge", {"rules": []}, 400, "bad-request", "must list"),
        ("POST", "/v1/purge", {"rules": [7]}, 400, "bad-request", "an object"),
        ("POST", "/v1/purge", {"rules": [{"tag": "a"}] * 10001}, 413, "too-large", "10000"),
        ("POST", "/v1/warm", {"url": url + "a" * 17000}, 413, "too-large", "16 KiB"),
        ("POST", "/v1/warm", {"url": url, "header": ["A: b"] * 129}, 413, "too-large", "128"),
        ("POST", "/v1/warm", {"url": url, "header": "A: b\r\nC: d"}, 400, "bad-request", "line"),
        ("GET", "/v1/explain", None, 400, "bad-request", '"url" is missing'),
        ("GET", "/v1/explain?url=%ff", None, 400, "bad-request", "percent-encoded"),
        ("GET", "/v1/explain?url=%00", None, 400, "bad-request", "percent-encoded"),
        ("POST", "/v1/disks/readmit", {"path": "/absent"}, 409, "conflict", "/absent"),
    ]:
        response = edge.control(method, target, body)
        error = response.json()["error"]
        assert (response.status, error["code"]) == (status, code), (target, error)
        assert cause in error["message"]
        assert response.cache_status == {"detail": "control"}
    assert edge.metric("ringside_purge_sequence") == 0
    assert edge.control("GET", "/v1/purge").headers["Allow"] == "POST"


def test_a_body_over_the_limit_is_refused_before_it_is_sent(edge):
    with RawClient(edge.control_path) as raw:
        raw.send(b"POST /v1/purge HTTP/1.1\r\nHost: a\r\nContent-Length: %d\r\n\r\n" % (MIB + 1))
        assert raw.response().status == 413


def test_a_body_without_a_length_is_bounded_too(edge):
    assert edge.control("POST", "/v1/purge", iter([b'{"zone":', b'"default"}'])).status == 200
    with RawClient(edge.control_path) as raw:
        raw.send(b"POST /v1/purge HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n"
                 b"%x\r\n%s" % (MIB + 1, b" " * (MIB + 1)))
        assert raw.response().status == 413


def test_a_web_page_cannot_make_changes_through_a_forwarded_socket(edge):
    response = edge.control("POST", "/v1/drain", headers={"Origin": "https://elsewhere.test"})
    assert response.status == 403
    assert edge.metric("ringside_ready") == 1


def test_a_call_that_is_running_does_not_hold_up_others_or_a_stop(edge, origin):
    gate = Gate()
    origin.serve("/slow", gate=gate)
    with Client(edge.control_path) as client:
        client.start("/v1/warm?url=http://localhost/slow", method="POST")
        gate.wait_reached()
        assert edge.control("GET", "/v1/status").status == 200
        edge.signal(signal.SIGTERM)
        edge.wait_for_exit()
    assert any('"abandoned"' in line for line in edge.log)


@pytest.mark.tsan
def test_callers_may_leave_at_any_moment(hosting, origin):
    origin.serve("/a")
    calls = ["POST /v1/reload", "POST /v1/purge?zone=shop", "POST /v1/warm?url=http://shop.test/a",
             "GET /v1/explain?url=http://shop.test/a", "GET /v1/metrics", "GET /v1/status"]

    def call_and_leave(number):
        for _ in range(10):
            with RawClient(hosting.edge.control_path) as raw:
                raw.send(f"{calls[number]} HTTP/1.1\r\nHost: a\r\n\r\n".encode())
            assert hosting.get("shop", "/a").status == 200
    concurrently(call_and_leave, len(calls))
    wait_until(lambda: hosting.edge.metric("ringside_purge_sequence")
               == sum(record["action"] == "purge" for record in hosting.audit()),
               "an audit record for each purge that took effect")

"""Origins that fail: statuses, timeouts, retries, failover and the breaker."""
import pytest

from harness import KIB, MIB, Cut, Gate, Seeded, free_port, wait_until
from harness.fronting import NO_STORE, failure, fronting


def dead_url():
    return f"http://127.0.0.1:{free_port()}"


def hang_up(request):
    request.close()


@pytest.fixture
def backup(make_origin):
    spare = make_origin()
    spare.route("/*", lambda request: request.respond(200, NO_STORE, b"backup" + request.body))
    return spare


@pytest.fixture
def impatient(origin, make_edge):
    return make_edge(**fronting(origin, progress_timeout="800ms"))


def outlast_the_timeout(origin, impatient):
    """Returns once a request that started after all others has timed out."""
    origin.serve("/silent", gate=Gate())
    assert failure(impatient.get("/silent")) == (504, "connection_read_timeout")


def test_a_dead_origin_is_a_502(make_edge, protocol):
    edge = make_edge(dead_url())
    assert failure(edge.get("/", protocol=protocol)) == (502, "connection_refused")


def test_a_silent_origin_is_a_504_and_is_asked_once(origin, impatient):
    outlast_the_timeout(origin, impatient)
    assert len(origin.wait_for_requests()) == 1


@pytest.mark.parametrize("answer, token", [
    (b"SSH-2.0-OpenSSH\r\n\r\n", "http_protocol_error"),
    (b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab", "http_protocol_error"),
    (b"HTTP/1.1 101 Go\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n", "http_protocol_error"),
    (b"HTTP/1.1 100 Continue\r\n\r\n" * 100, "http_protocol_error"),
    (b"HTTP/1.1 200 OK\r\nA: " + b"a" * 70_000, "http_response_header_section_size"),
    (b"HTTP/1.1 200 OK\r\nContent-Le", "http_response_incomplete"),
], ids=["not-http", "two-lengths", "unasked-101", "endless-1xx", "huge-head", "half-a-head"])
def test_a_bad_head_is_a_502(origin, edge, answer, token):
    origin.route("/", lambda request: (request.raw(answer), request.close()))
    assert failure(edge.get("/")) == (502, token)


# ---- Time counts only against the side that is waited for ----

def test_a_body_that_stalls_is_cut(origin, impatient):
    origin.serve("/a", Seeded(MIB), NO_STORE, gate=Gate(at=KIB))
    with pytest.raises(Cut):
        impatient.get("/a")


def test_a_slow_reader_is_not_held_against_the_origin(origin, impatient):
    body = Seeded(32 * MIB)
    origin.serve("/a", body, NO_STORE)
    response = impatient.client(receive_buffer=64 * KIB).open("/a")
    outlast_the_timeout(origin, impatient)
    outlast_the_timeout(origin, impatient)
    assert origin.bytes_sent("/a") < len(body)
    response.check(body)


def test_a_slow_upload_is_not_held_against_the_origin(origin, impatient, protocol):
    origin.route("/echo", lambda request: request.respond(body=request.body))

    def upload():
        yield b"before "
        origin.wait_for_requests()
        outlast_the_timeout(origin, impatient)
        yield b"after"

    response = impatient.request("POST", "/echo", body=upload(), protocol=protocol)
    assert response.body == b"before after"


def test_an_origin_that_takes_no_upload_is_a_504(origin, impatient):
    origin.route("/deaf", lambda request: Gate().hold(), read_body=False)
    response = impatient.request("PUT", "/deaf", body=Seeded(64 * MIB), protocol="h2")
    assert failure(response) == (504, "connection_write_timeout")


# ---- Retries and failover ----

@pytest.mark.parametrize("method, body, sends", [
    ("GET", None, 2), ("DELETE", None, 2), ("POST", None, 1), ("PUT", b"data", 1)])
def test_only_what_is_safe_to_repeat_is_retried_and_once(origin, edge, method, body, sends):
    origin.route("/", hang_up)
    assert failure(edge.request(method, "/", body=body)) == (502, "connection_terminated")
    assert origin.count() == sends


def test_the_first_origin_is_preferred(origin, backup, make_edge):
    origin.serve("/a", b"broken", status=500)
    assert make_edge(**fronting(origin, backup)).get("/a").body == b"broken"
    assert backup.count() == 0


def test_a_request_that_was_never_sent_moves_on_with_its_body(backup, make_edge):
    edge = make_edge(**fronting(*(dead_url() for _ in range(4)), backup))
    assert edge.request("POST", "/", body=b" got it").body == b"backup got it"


@pytest.mark.parametrize("handler", [
    hang_up, lambda request: Gate().hold(), lambda request: request.respond(503),
], ids=["hangs-up", "silent", "503"])
def test_a_get_fails_over_but_a_post_that_was_sent_does_not(origin, backup, make_edge, handler):
    origin.route("/", handler)
    edge = make_edge(**fronting(origin, backup, progress_timeout="800ms"))
    assert edge.get("/").body == b"backup"
    assert edge.request("POST", "/").status in (502, 503, 504)
    assert [request.method for request in backup.seen()] == ["GET"]


def test_a_request_is_sent_three_times_at_most(make_origin, make_edge):
    origins = [make_origin() for _ in range(5)]
    for origin in origins:
        origin.route("/", hang_up)
    assert make_edge(**fronting(*origins)).get("/").status == 502
    assert [origin.count() for origin in origins] == [1, 1, 1, 0, 0]


# ---- The breaker ----

def test_the_breaker_opens_after_five_failures_and_a_probe_closes_it(origin, backup, make_edge):
    origin.route("/*", hang_up)
    edge = make_edge(**fronting(origin, backup))
    for number in range(5):
        assert edge.metric("ringside_origin_up", {"origin": origin.url}) == 1
        assert edge.get(f"/{number}").body == b"backup"
    assert edge.metric("ringside_origin_up", {"origin": origin.url}) == 0

    def skips_the_origin():
        asked = origin.count()
        return edge.get("/").body == b"backup" and origin.count() == asked
    wait_until(skips_the_origin, "a request that skips the origin")

    origin.serve("/*", b"first", NO_STORE)
    wait_until(lambda: edge.get("/").body == b"first", "a probe")
    assert [edge.get("/").body for _ in range(3)] == [b"first"] * 3
    edge.wait_for_log(f"origin {origin.url} is up again")


def test_an_open_breaker_keeps_the_status_of_the_failure(make_edge):
    edge = make_edge(dead_url())
    wait_until(lambda: failure(edge.get("/")) == (502, "destination_unavailable"), "the breaker")


def test_error_statuses_never_shut_out_the_last_origin(origin, edge):
    origin.serve("/broken", b"sorry", NO_STORE, status=503)
    assert [edge.get("/broken").body for _ in range(10)] == [b"sorry"] * 10


def test_one_broken_path_never_opens_the_breaker(origin, edge):
    origin.route("/broken", hang_up)
    origin.serve("/good", b"good")
    for number in range(10):
        assert failure(edge.get(f"/broken?{number}")) == (502, "connection_terminated")
    assert edge.get("/good").body == b"good"


def time_out_on_five_paths(edge):
    clients = [edge.client() for _ in range(5)]
    waiting = [client.start(f"/slow/{number}") for number, client in enumerate(clients)]
    return [response.wait_for_body() for response in waiting]


def test_slow_paths_never_open_the_breaker_of_an_origin_that_answers(origin, impatient):
    origin.serve("/slow/*", gate=Gate())
    origin.serve("/good", b"good", NO_STORE)
    for rounds in 1, 2:
        assert {failure(response) for response in time_out_on_five_paths(impatient)} == {
            (504, "connection_read_timeout")}
        assert origin.wait_for_requests(rounds, "/")[-1].method == "HEAD"
        assert impatient.get("/good").body == b"good"


@pytest.mark.parametrize("check", [
    lambda request: Gate().hold(), lambda request: request.respond(503),
], ids=["hung", "503"])
def test_an_origin_that_fails_the_check_too_is_skipped(origin, backup, make_edge, check):
    origin.serve("/slow/*", gate=Gate())
    origin.route("/", check)
    edge = make_edge(**fronting(origin, backup, progress_timeout="800ms"))
    assert {response.status for response in time_out_on_five_paths(edge)} == {200}
    edge.wait_for_metric("ringside_origin_up", {"origin": origin.url}, equals=0)


def test_a_node_stops_cleanly_during_a_check(origin, impatient):
    origin.serve("/*", gate=Gate())
    time_out_on_five_paths(impatient)
    origin.wait_for_requests(1, "/")
    impatient.stop()


def test_bodies_that_are_cut_together_never_open_the_breaker(origin, edge):
    gate = Gate(at=KIB)
    origin.serve("/*", Seeded(MIB), NO_STORE, gate=gate, cut_at=2 * KIB)
    responses = [edge.client().open(f"/{number}") for number in range(6)]
    gate.open()
    for response in responses:
        with pytest.raises(Cut):
            response.read()
    assert edge.metric("ringside_origin_failures_total") == 6
    assert edge.metric("ringside_origin_up") == 1

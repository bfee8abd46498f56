"""The harness notices what other tests rely on it to notice. No edge is involved."""
import pytest

from harness import MIB, Client, Cut, Gate, Seeded
from harness.response import parse_cache_status

pytestmark = pytest.mark.release_only


@pytest.fixture(params=["http1", "tls"])
def origin(request, make_origin):
    return make_origin(tls=request.param == "tls")


@pytest.fixture
def client(origin):
    with Client((origin.host, origin.port), "tls" if "https" in origin.url else "http1") as client:
        yield client


@pytest.mark.parametrize("wrong", [Seeded(MIB, seed=2), Seeded(MIB + 1)[1:], Seeded(MIB - 1)],
                         ids=["foreign", "shifted", "short"])
def test_foreign_shifted_and_short_bodies_fail_the_check(origin, client, wrong):
    origin.serve("/a", wrong)
    with pytest.raises(AssertionError):
        client.open("/a").check(Seeded(MIB))
    with pytest.raises(AssertionError):
        client.get("/a").check(Seeded(MIB))


@pytest.mark.parametrize("chunked", [False, True])
def test_a_cut_body_is_told_from_a_whole_one(origin, client, chunked):
    served = origin.serve("/a", Seeded(MIB), chunked=chunked)
    assert client.get("/a").body == Seeded(MIB)
    served.cut_at = 1000
    with pytest.raises(Cut):
        client.get("/a")
    assert origin.connections == 1


def test_a_gate_holds_a_range_at_its_offset(origin, client):
    body, gate = Seeded(5 << 30), Gate(at=(4 << 30) + 10)
    origin.serve("/a", body, gate=gate)
    response = client.open("/a", {"Range": f"bytes={4 << 30}-{(4 << 30) + 99}"})
    gate.wait_reached()
    assert (response.status, origin.bytes_sent()) == (206, 10)
    gate.open()
    response.check(body, 4 << 30, (4 << 30) + 100)


def test_cache_status_is_that_of_the_last_cache():
    value = 'Other; hit, Ringside; fwd=stale; ttl=-3; stored; key="a;b,c"'
    assert parse_cache_status(value) == {"fwd": "stale", "ttl": -3, "stored": True, "key": "a;b,c"}

"""The health endpoints, and the example for gdnsd that reads them."""
import contextlib
import http.client
import shutil
import socket
import struct

import pytest

from harness import ROOT, tool, wait_until
from harness.anycast import HEALTH, one_worker_frozen
from harness.network import Network

EAST, WEST = "192.0.2.1", "198.51.100.1"


def test_the_endpoints_take_no_url_of_a_zone(edge, origin, client):
    origin.serve("/ready", b"the customer's")
    assert client.get("/ready").text == "the customer's"
    assert [client.get(path, HEALTH).status for path in ("/live", "/ready?x", "/")] == [
        200, 200, 404]
    assert origin.count("/ready") == 1


def test_a_draining_node_is_live_but_not_ready(edge):
    edge.cli("drain")
    assert [edge.get(path, HEALTH).status for path in ("/live", "/ready")] == [200, 503]
    edge.cli("resume")
    assert edge.get("/ready", {"Host": "health.ringside.invalid:80"}).status == 200


def test_any_worker_tells_of_a_hung_one(edge):
    def status():
        connection = http.client.HTTPConnection(*edge.address(), timeout=0.3)
        with contextlib.closing(connection), contextlib.suppress(TimeoutError):
            connection.request("GET", "/live", headers=HEALTH)
            return connection.getresponse().status

    with one_worker_frozen(edge):
        wait_until(lambda: status() == 503, "the other worker's answer")
    wait_until(lambda: status() == 200, "recovery")


def resolve(host, subnet):
    """(address, TTL) of cdn.example.com for a client in that /24; None without an answer."""
    option = struct.pack("!HHHBB", 8, 7, 1, 24, 0) + socket.inet_aton(subnet)[:3]
    question = b"\3cdn\7example\3com\0" + struct.pack("!HH", 1, 1)
    query = (struct.pack("!6H", 1, 0, 1, 0, 0, 1) + question
             + struct.pack("!BHHIH", 0, 41, 1232, 0, len(option)) + option)
    with host.entered(), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as channel:
        channel.settimeout(1)
        channel.connect(("127.0.0.1", 53))
        try:
            channel.send(query)
            answer = channel.recv(1232)
        except OSError:
            return None
    ttl, address = struct.unpack_from("!6xI2x4s", answer, 12 + len(question))
    return socket.inet_ntoa(address), ttl


@pytest.mark.anycast
def test_gdnsd_hands_out_the_nearest_site_that_is_ready(scratch):
    def expect(east_gets, west_gets):
        wait_until(lambda: [resolve(host, "10.1.7.0"), resolve(host, "10.2.7.0")] == [
            (east_gets, 30), (west_gets, 30)], f"{east_gets} and {west_gets}")

    folder = shutil.copytree(ROOT / "image/anycast/gdnsd", scratch / "gdnsd")
    with open(folder / "config", "a") as config:
        config.write(f"options => {{ listen => 127.0.0.1, run_dir => {scratch}/run, "
                     f"state_dir => {scratch}/state }}\n")
    with Network() as network:
        host = network.host("sites")
        host.configure("lo", f"{EAST}/32", f"{WEST}/32")
        east, west = (host.edge("http://127.0.0.1:1", listen=f"{address}:80", listen_tls=None,
                                store="32M").start() for address in (EAST, WEST))
        host.spawn(tool("gdnsd"), "-c", folder, "start")
        expect(EAST, WEST)
        west.cli("drain")
        expect(EAST, EAST)
        west.cli("resume")
        east.kill()
        expect(WEST, WEST)

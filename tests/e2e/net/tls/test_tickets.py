"""Sessions that resume in another process, or on another node."""
import socket
import stat

import pytest

from harness import PATIENCE_S, wait_until
from harness.client import tls_context
from harness.upgrading import upgrade


def visit(edge, session=None, version="1.3"):
    """The session for the next visit, and whether this one resumed."""
    with tls_context("tls", version).wrap_socket(
            socket.create_connection(edge.address("tls"), PATIENCE_S),
            server_hostname="localhost", session=session) as peer:
        peer.sendall(b"GET /live HTTP/1.1\r\nHost: health.ringside.invalid\r\n\r\n")
        assert peer.recv(8) == b"HTTP/1.1"
        return peer.session, peer.session_reused


def test_sessions_resume_after_a_crash_unless_the_keys_are_damaged(edge):
    sessions = {version: visit(edge, version=version)[0] for version in ("1.2", "1.3")}
    keys = edge.folder / "store.state/ticket-keys"
    wait_until(keys.exists)
    assert stat.S_IMODE(keys.stat().st_mode) == 0o600
    edge.kill()
    edge.start()
    assert all(visit(edge, session, version)[1] for version, session in sessions.items())

    edge.stop()
    keys.write_bytes(keys.read_bytes()[:-20])
    edge.start().wait_for_log("ticket-keys: it is damaged")
    assert not visit(edge, sessions["1.2"], "1.2")[1]


def test_sessions_resume_after_an_upgrade_without_a_state_directory(make_edge, origin):
    edge = make_edge(origin, store=["ram:16M"])
    session, _ = visit(edge)
    upgrade(edge)
    assert visit(edge, session)[1]


@pytest.mark.cluster
def test_sessions_resume_on_every_member(make_cluster):
    cluster = make_cluster(2)

    def visit_node(node, session=None):
        with node.visitor.entered():
            return visit(node, session)

    first, _ = visit_node(cluster["a"])
    for node in cluster["b"], cluster.add_node():
        wait_until(lambda: visit_node(node, first)[1])
        assert visit_node(cluster["a"], visit_node(node)[0])[1]

"""NTLM and Negotiate, which log in a connection instead of a request."""
import pytest

from harness.fronting import NO_STORE


class Intranet:
    """Challenges "hello", and takes "NAME-proof" only on the connection that it challenged."""

    def __init__(self, scheme):
        self.scheme, self.challenged, self.users = scheme, set(), {}

    def __call__(self, request):
        token = request.headers.get("Authorization", " ").split()[-1:]
        if token == ["hello"]:
            self.challenged.add(request.connection)
            return request.respond(401, {"WWW-Authenticate": f"{self.scheme} challenge"}, b"who?")
        if token and token[0].endswith("-proof") and request.connection in self.challenged:
            self.users[request.connection] = token[0].removesuffix("-proof")
        if request.connection in self.users:
            return request.respond(200, NO_STORE, self.users[request.connection])
        request.respond(401, {"WWW-Authenticate": self.scheme})


@pytest.mark.parametrize("method", ["GET", "POST"])
@pytest.mark.parametrize("scheme", ["NTLM", "negotiate"])
def test_handshakes_that_overlap_log_in_their_own_users_alone(origin, make_edge, scheme, method):
    origin.route("/me", Intranet(scheme))
    edge = make_edge(origin.url, workers=1)
    users = {name: edge.client() for name in ("ann", "bob")}
    for client in users.values():
        assert client.request(method, "/me", {"Authorization": f"{scheme} hello"}).body == b"who?"

    assert edge.request(method, "/me", {"Authorization": f"{scheme} eve-proof"}).status == 401
    for name, client in users.items():
        response = client.request(method, "/me", {"Authorization": f"{scheme} {name}-proof"})
        assert response.body == name.encode()
        assert edge.request(method, "/me").status == 401
        assert client.request(method, "/me").status == 401  # it may be a proxy for many


def test_other_credentials_leave_a_connection_reusable(origin, make_edge):
    origin.serve("/a", b"a", NO_STORE)
    client = make_edge(origin.url, workers=1).client()
    for _ in range(3):
        assert client.get("/a", {"Authorization": "Bearer ntlm"}).body == b"a"
    assert origin.connections == 1

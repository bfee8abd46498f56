import pytest


@pytest.fixture
def zone(make_edge, origin):
    """Starts an edge whose one zone, for localhost and two more hosts, has the given settings."""
    def start(node=None, **settings):
        return make_edge(config={**(node or {}), "zones": {"site": {
            "hosts": ["localhost", "a.test", "b.test"], "origin": origin.url,
            "purge_from": "127.0.0.0/8", **settings}}})
    return start


@pytest.fixture
def count(origin):
    """Makes the origin answer every path with a new number, and the given fields."""
    def answer_with(headers=None, server=origin):
        fields = {"Cache-Control": "max-age=600"} if headers is None else headers
        server.route("/*", lambda request: request.respond(200, fields, str(server.count())))
    return answer_with

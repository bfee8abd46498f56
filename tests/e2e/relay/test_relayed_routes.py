"""The node that a client came to chooses the route, and the owner follows it."""
import pytest

ROUTES = [{"when": {"cookies": "beta"}, "cookies": {"strip_request": True},
           "request_headers": {"set": {"X-Beta": "yes", "X-Id": {"variable": "request_id"},
                                       "X-Client": {"variable": "client"}}},
           "response_headers": {"set": {"X-Id": {"variable": "request_id"}}}}]
BETA = {"Cookie": "beta=1"}


@pytest.fixture(scope="module")
def cluster(lab):
    """Nodes a and b have the route, and c has not."""
    with lab.cluster(nodes=0) as cluster:
        for routes in ROUTES, ROUTES, []:
            cluster.add_node(wait=False, config={"cluster": {"lease": "30s"}, "zones": {
                "routed": {"hosts": "routed", "origin": cluster.origin.url, "routes": routes}}})
        cluster.wait_for_members()
        yield cluster


def offer(cluster, first, second):
    path = cluster.path_owned_by(cluster[first], cluster[second], host="routed")
    cluster.origin.route(path, lambda request: request.respond(
        200, {"Cache-Control": "max-age=600"}, request.headers.get("X-Beta", "no")))
    return path


def test_the_owner_takes_a_route_whose_condition_it_no_longer_sees(cluster, lab):
    path = offer(cluster, "a", "b")
    answer = cluster["b"].get(path, BETA, host="routed")
    seen = cluster.origin.seen(path)[0].headers

    assert answer.text == "yes" and "Ringside-Route" not in seen
    assert (seen["X-Id"], seen["X-Client"]) == (answer.headers["X-Id"], lab.outside.address)
    assert cluster["a"].get(path, BETA, host="routed").hit
    assert cluster["b"].get(path, host="routed").text == "no"


def test_a_client_cannot_choose_the_owners_route(cluster):
    path = offer(cluster, "a", "b")
    answer = cluster["b"].get(path, {"Ringside-Route": "1 0123456789abcdef forged"}, host="routed")
    assert answer.text == "no" and cluster["a"].get(path, host="routed").hit


def test_an_owner_without_the_route_is_passed_over(cluster):
    path = offer(cluster, "c", "a")
    assert cluster["c"].get(path, host="routed").text == "no"
    assert cluster["b"].get(path, BETA, host="routed").text == "yes"

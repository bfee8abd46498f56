"""Parents, children, and purges among them.

    parent = make_edge(origin, config=serving_feed(f"127.0.0.1:{port}", name="parent"))
    child = make_edge(parent.url(), config=following(f"127.0.0.1:{port}", name="child"))
    assert purge(child, "/a", wait=True)["applied"] == ["parent", "child"]
"""
from .certificates import authority, certificate
from .host import wait_until

SECRET = "child-0123456789abcdef"


def serving_feed(listen, token=None, **settings):
    """Keys for a parent. `token` has more keys for its one token, `settings` for `purge`."""
    chain, key = certificate("localhost", listen.partition(":")[0])
    return {"admin": {"listen": listen, "certificates": {"chain": chain, "key": key},
                      "tokens": [{"name": "child", "secret": SECRET, "role": "purge",
                                  **(token or {})}]},
            "purge": {"serve_feed": True, **settings}}


def following(*listeners, parent=None, **settings):
    """Keys for a child of the nodes with these admin listeners."""
    return {"purge": {"parent": {"urls": [f"https://{listen}" for listen in listeners],
                                 "token": SECRET, "ca": authority().cert, **(parent or {})},
                      **settings}}


def publish(origin, path, text, headers=None):
    """Serves a version whose ETag is its own."""
    origin.serve(path, text, headers, etag=f'"{text.replace(" ", "-")}"')


def try_purge(node, path, **options):
    return node.control("POST", "/v1/purge", {"url": f"http://localhost{path}", **options})


def purge(node, path, **options):
    response = try_purge(node, path, **options)
    assert response.status == 200, response.text
    return response.json()


def wait_for_standing(standing, *nodes):
    for node in nodes:
        node.wait_for_metric("ringside_purge_standing", {"standing": standing})


def wait_for_seats(cluster):
    """Until each running node has a seat that names all other members and seats."""
    def witnesses(node):
        seat = cluster.etcd.entries(cluster.prefix).get(f"{cluster.prefix}members/*{node.name}")
        return seat and {node.name, *seat["value"].decode().split()[3:]}

    def holders():
        seats = f"{cluster.prefix}members/*"
        return {key.removeprefix(seats) for key in cluster.etcd.entries(seats)}

    for node in cluster.running:
        wait_until(lambda: witnesses(node) == holders() | {other.name for other in cluster.running}
                   and node.metric("ringside_purge_seat_seconds"), f"{node} to have its seat")


def wait_for_peers_word(*nodes):
    for node in nodes:
        node.wait_for_metric("ringside_purge_confirmed_by_peers")


def cache(path, *nodes, **options):
    """Asks each node until it has a hit, and returns the last."""
    for node in nodes:
        hit = wait_until(lambda: (response := node.get(path, **options)).hit and response,
                         f"a hit for {path}")
    return hit


def gaps(node):
    return node.metric("ringside_purge_gaps_total")

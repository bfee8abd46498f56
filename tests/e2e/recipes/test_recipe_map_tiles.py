"""docs/recipes/map-tiles.md"""
from harness import Gate, certificate, wait_until
from recipe import recipe

TILE = {"Content-Type": "image/png", "Cache-Control": "max-age=600", "Set-Cookie": "visitor=1"}


def test_a_tile_is_rendered_once_and_nobody_waits_for_its_refresh(make_edge, make_origin):
    renderers = [make_origin(), make_origin()]
    for renderer in renderers:
        renderer.serve("/*", b"tile", TILE)
    edge = make_edge(config=recipe("map-tiles", {
        "http://render1.internal": renderers[0].url, "http://render2.internal": renderers[1].url,
        "/etc/ringside/tile.pem": certificate().cert, "/etc/ringside/tile.key": certificate().key}))
    client = edge.client("h2", host="a.tile.example.com")
    paths = [f"/12/{x}/7.png" for x in range(40)]
    assert all(client.get(path).body == b"tile" for path in paths)
    for path in paths:
        response = client.get(f"{path}?v=2", {
            "Host": "b.tile.example.com", "Cache-Control": "no-cache", "Cookie": "visitor=2",
            "Origin": "https://map.example"})
        assert response.hit and response.headers["Access-Control-Allow-Origin"] == "*"
    counts = [sum(map(renderer.count, paths)) for renderer in renderers]
    assert sum(counts) == len(paths) and all(counts)
    assert client.get("/admin").status == 404 and not any(r.count("/admin") for r in renderers)
    assert renderers[0].wait_for_requests(1, "/0/0/0.png")[0].headers["Host"] == "tile.example.com"

    old = [renderer.serve("/1/1/1.png", b"old", {**TILE, "Age": "700"}) for renderer in renderers]
    assert client.get("/1/1/1.png").body == b"old"
    gate = Gate()
    for tile in old:
        tile.replace(b"new")
        tile.headers, tile.gate = TILE, gate
    assert client.get("/1/1/1.png").body == b"old"
    gate.open()
    wait_until(lambda: client.get("/1/1/1.png").body == b"new", "the new tile")
    assert [renderer.count("/1/1/1.png") for renderer in renderers] in ([2, 0], [0, 2])

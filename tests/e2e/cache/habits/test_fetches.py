"""What is stored is not fetched again."""
from .common import CACHEABLE


def test_variants_whose_vary_differs_coexist(origin, edge):
    @origin.route("/v")
    def _(request):
        a, b = request.headers["A"], request.headers["B"]
        request.respond(200, {**CACHEABLE, "Vary": "A" if a == "1" else "A, B"}, a + b)

    for a, b in [("1", "x"), ("2", "x"), ("2", "y")] * 3:
        assert edge.get("/v", {"A": a, "B": b}).text == a + b
    assert origin.count() == 3


def test_a_ttl_rule_counts_from_receipt(origin, zone):
    origin.serve("/behind-a-cdn", b"x", {"Cache-Control": "max-age=86400", "Age": 5000}, etag=None)
    edge = zone(ttl="1h")
    assert [edge.get("/behind-a-cdn").body for _ in range(2)] == [b"x"] * 2
    assert origin.count() == 1


def test_a_repeated_head_is_answered_by_the_edge(origin, edge):
    origin.serve("/manifest", b"hello")
    for _ in range(5):
        response = edge.request("HEAD", "/manifest")
        assert (response.status, response.headers["Content-Length"]) == (200, "5")
    assert origin.count() == 1

"""Lists of variants and answers to HEAD that one version stored are never misread by another."""
from versions import switch


def test_variants_with_different_vary_are_right_or_missed(make_edge, origin, binaries):
    @origin.route("/a")
    def _(request):
        a, b = request.headers["A"], request.headers["B"]
        request.respond(200, {"Cache-Control": "max-age=600", "Vary": {"1": "A", "2": "A, B"}[a]},
                        a + b)

    writer, reader = binaries
    edge = make_edge(origin, binary=writer)
    for a, b in ["1x", "2x", "2y"]:
        edge.get("/a", {"A": a, "B": b})
    switch(edge, reader)
    for a, b in ["2x", "2y"]:
        response = edge.get("/a", {"A": a, "B": b})
        assert response.hit and response.text == a + b
    for a, b in ["2z", "1x"]:
        assert edge.get("/a", {"A": a, "B": b}).text == a + b


def test_an_answer_to_head_is_never_taken_for_a_body(make_edge, origin, binaries):
    writer, reader = binaries
    origin.serve("/a")
    edge = make_edge(origin, binary=writer)
    edge.request("HEAD", "/a")
    assert switch(edge, reader).get("/a").body == b"hello"

"""One user's page reaches nobody else, though the origin does not say that it is private."""
from .common import LONG_AGO, refuse


def test_a_connections_login_is_not_inherited(origin, edge):
    logged_in = set()

    @origin.route("/me")
    def _(request):
        if request.headers.get("Authorization", "").startswith("NTLM "):
            logged_in.add(request.connection)
        if request.connection in logged_in:
            request.respond(200, {"Cache-Control": "private"}, b"first user's page")
        else:
            request.respond(401, {"Cache-Control": "private", "WWW-Authenticate": "NTLM"})

    assert edge.get("/me", {"Authorization": "NTLM dXNlcg=="}).body == b"first user's page"
    assert {edge.get("/me").status for _ in range(30)} == {401}


def test_a_file_behind_a_cookie_is_not_shared_on_a_guess(origin, edge):
    @origin.route("/invoice.pdf")
    def _(request):
        if "Cookie" in request.headers:
            request.respond(200, {"Last-Modified": LONG_AGO}, b"invoice")
        else:
            refuse(request, 403)

    assert edge.get("/invoice.pdf", {"Cookie": "login=1"}).body == b"invoice"
    assert edge.get("/invoice.pdf").status == 403


def test_a_ttl_rule_does_not_share_a_logged_in_page(origin, zone):
    origin.route("/", lambda request: request.respond(
        200, {"Cache-Control": "no-cache, must-revalidate, max-age=0"},
        request.headers.get("Cookie", "guest")))
    edge = zone(ttl="1h")
    assert edge.get("/", {"Cookie": "login=1"}).text == "login=1"
    assert edge.get("/").text == "guest"

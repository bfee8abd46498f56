"""docs/recipes/private-bucket.md, with its commands and a bucket that checks signatures."""
import os
import subprocess

from harness import BINARY, MIB, PATIENCE_S, Seeded, authority, certificate
from harness.bucket import expected_signature
from harness.origin import Static
from recipe import blocks, recipe

SECRETS = {"s3.id": "AKID", "s3.secret": "the bucket's", "link.secret": "0123456789abcdef" * 2}


def test_a_link_opens_a_file_that_is_fetched_once(make_edge, origin, scratch):
    body = Seeded(MIB)
    stored = Static(body, {"Cache-Control": None, "x-amz-request-id": "1"})

    @origin.route("/company-files/*")
    def _(request):
        signature = expected_signature(request, SECRETS["s3.secret"])
        assert request.headers["Authorization"].endswith(signature)
        stored(request)

    for name, secret in SECRETS.items():
        (scratch / name).write_text(secret)
    edge = make_edge(config=recipe("private-bucket", {
        "files.example.com": "localhost", "https://s3.example.net": origin.url,
        "/etc/ringside/files.pem": certificate().cert, "/etc/ringside/files.key": certificate().key,
        "/etc/ringside": scratch}))
    script = (blocks("private-bucket", "sh")[0]
              .replace("/etc/ringside/ringside.yaml", str(edge.config_path))
              .replace("ringside sign", f"{BINARY} sign")
              .replace("files.example.com", f"localhost:{edge.address('tls')[1]}"))
    for _ in range(2):
        subprocess.run(["sh", "-ec", script], cwd=scratch, check=True, timeout=PATIENCE_S,
                       env={"PATH": os.environ["PATH"], "CURL_CA_BUNDLE": authority().cert})
        assert (scratch / "2026.pdf").read_bytes() == bytes(body)
        (scratch / "2026.pdf").unlink()
    assert origin.count() == 1

    client = edge.client("tls")
    assert client.get("/reports/2026.pdf").status == 403
    assert client.get("/public/../reports/2026.pdf").status == 403
    assert client.get("/public/").status == 403
    assert client.request("PUT", "/public/logo.png", body=b"x").status == 405
    response = client.get("/public/logo.png")
    assert response.headers["Cache-Control"] == "public, max-age=3600"
    assert "x-amz-request-id" not in response.headers
    assert client.get("/public/logo.png").hit and origin.count() == 2

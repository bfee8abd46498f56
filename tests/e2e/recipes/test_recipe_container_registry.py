"""docs/recipes/container-registry.md, with skopeo and Debian's registry."""
import gzip
import hashlib
import json
import os
import subprocess
import time
from pathlib import Path

import jwt
import pytest
import yaml

from harness import MIB, PATIENCE_S, Seeded, authority, certificate, free_port, tool, wait_until
from harness.host import is_listening
from harness.origin import Static
from recipe import blocks, recipe

pytestmark = [pytest.mark.lengthy, pytest.mark.release_only]


def issue_token(request):
    signer = certificate()
    claims = {"iss": "test", "aud": "registry", "exp": int(time.time()) + 600, "access": [
        {"type": "repository", "name": "library/app", "actions": ["pull", "push"]}]}
    chain = ["".join(Path(signer.cert).read_text().splitlines()[1:-1])]
    token = jwt.encode(claims, Path(signer.key).read_text(), "ES256", {"x5c": chain})
    request.respond(200, {"Content-Type": "application/json"}, json.dumps({"token": token}))


@pytest.fixture
def storage(make_origin, scratch):
    """An object store over the registry's files. Like S3, it refuses a second credential."""
    server = make_origin(host="127.0.0.2")

    @server.route("/*")
    def _(request):
        if "Authorization" in request.headers:
            return request.respond(400)
        content = (scratch / "registry" / request.path.lstrip("/")).read_bytes()
        Static(content, {"Cache-Control": None})(request)

    return server


@pytest.fixture
def registry(origin, storage, scratch):
    """The address of one that wants a token from `origin`, and redirects to `storage`."""
    origin.route("/token", issue_token)
    port = free_port()
    (scratch / "registry.yaml").write_text(yaml.safe_dump({
        "version": "0.1", "log": {"level": "error", "accesslog": {"disabled": True}},
        "http": {"addr": f"127.0.0.1:{port}", "secret": "test"},
        "storage": {"filesystem": {"rootdirectory": str(scratch / "registry")}},
        "middleware": {"storage": [{"name": "redirect", "options": {"baseurl": storage.url}}]},
        "auth": {"token": {"realm": f"{origin.url}/token", "service": "registry", "issuer": "test",
                           "rootcertbundle": authority().cert}}}))
    with subprocess.Popen([tool("docker-registry"), "serve", scratch / "registry.yaml"]) as process:
        try:
            wait_until(lambda: is_listening(port), "the registry to listen")
            yield f"127.0.0.1:{port}"
        finally:
            process.kill()


def make_image(folder, layers):
    """In the layout of skopeo's dir: transport."""
    def add(content, kind):
        digest = hashlib.sha256(content).hexdigest()
        (folder / digest).write_bytes(content)
        return {"mediaType": f"application/vnd.oci.image.{kind}", "size": len(content),
                "digest": f"sha256:{digest}"}

    folder.mkdir()
    settings = {"architecture": "amd64", "os": "linux", "rootfs": {"type": "layers", "diff_ids": [
        f"sha256:{hashlib.sha256(layer).hexdigest()}" for layer in layers]}}
    (folder / "version").write_text("Directory Transport Version: 1.1\n")
    (folder / "manifest.json").write_text(json.dumps({
        "schemaVersion": 2, "mediaType": "application/vnd.oci.image.manifest.v1+json",
        "config": add(json.dumps(settings).encode(), "config.v1+json"),
        "layers": [add(gzip.compress(layer, 1, mtime=0), "layer.v1.tar+gzip")
                   for layer in layers]}))
    return folder


def blobs(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if len(file.name) == 64}


def test_skopeo_gets_each_layer_once_and_a_new_tag_at_once(make_edge, registry, storage, scratch):
    edge = make_edge(config=recipe("container-registry", {
        "images.example.com": "127.0.0.1", "https://registry.example.org": f"http://{registry}",
        "*.storage.example": storage.host, "10.0.0.0/8": "127.0.0.0/8",
        "/etc/ringside/images.pem": certificate().cert,
        "/etc/ringside/images.key": certificate().key}))
    cache = edge.url("", "tls").removeprefix("https://")

    def skopeo(*words):
        return subprocess.run(
            [tool("skopeo"), "--insecure-policy", "--tmpdir", scratch, *words], cwd=scratch,
            text=True, capture_output=True, timeout=PATIENCE_S,
            # As root, it would keep its notes outside the test's folder.
            env={"_CONTAINERS_ROOTLESS_UID": "1", "PATH": os.environ["PATH"], "HOME": scratch,
                 "XDG_RUNTIME_DIR": scratch, "SSL_CERT_FILE": authority().cert})

    def push(image, to=registry):
        return skopeo("copy", "--dest-tls-verify=false", f"dir:{image}",
                      f"docker://{to}/library/app:latest")

    def pull():
        """The blobs, and how many the store had to send. skopeo empties the folder first."""
        asked = storage.count()
        result = skopeo(*blocks("container-registry", "sh")[0]
                        .replace("images.example.com", cache).split()[1:])
        assert result.returncode == 0, result.stderr
        return blobs(scratch / "app"), storage.count() - asked

    base = bytes(Seeded(3 * MIB))
    first, second = (make_image(scratch / name, [base, name.encode()]) for name in ("one", "two"))
    assert (result := push(first)).returncode == 0, result.stderr
    assert pull() == (blobs(first), 3)
    assert pull() == (blobs(first), 0)
    assert push(second).returncode == 0
    assert pull() == (blobs(second), 2)
    assert "405" in push(make_image(scratch / "three", [b"three"]), to=cache).stderr
    assert all("Via" in request.headers for request in storage.seen() if request.method == "GET")

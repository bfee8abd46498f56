"""Addresses, links, tokens and limits, checked before the cache."""
import base64
import hashlib
import hmac
import json
import re
import socket
import subprocess
import time
from pathlib import Path

import jwt
import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from harness import (KIB, MIB, PATIENCE_S, ROOT, Client, Seeded, certificate, concurrently,
                     free_port, ringside, tool, wait_until)

SECRET, OLD_SECRET = "new-" * 8, "old-" * 8
PAST, FUTURE = 1000000000, 4000000000


@pytest.fixture
def zone(make_edge, origin):
    """Starts an edge whose one zone, for any host, has the given settings."""
    origin.serve("/*")
    return lambda **settings: make_edge(config={
        "access_log": "access.log",
        "zones": {"site": {"hosts": "*", "origin": origin.url, **settings}}})


def sign(edge, target, *options, base="http://localhost"):
    result = ringside("sign", "--config", edge.config_path, *options, base + target)
    assert result.returncode == 0, result.stderr
    return result.stdout.strip().removeprefix(base)


def refusal(response):
    return response.status, response.cache_status["detail"]


def base64url(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def test_address_lists_hold_for_hits(zone):
    edge = zone(access={"allow": "127.0.0.0/30", "deny": "127.0.0.2"})
    edge.get("/a")

    assert edge.get("/a", source="127.0.0.3").hit
    for source in "127.0.0.2", "127.0.0.4":
        response = edge.get("/a", {"X-Forwarded-For": "127.0.0.1"}, source=source)
        assert refusal(response) == (403, "address-denied")


def test_no_spelling_of_a_protected_path_reaches_the_origin(zone, origin, protocol):
    client = zone(access={"paths": "/paid/*", "signed_link": {"secrets": SECRET}}).client(protocol)

    for path in ("/paid/a", "/PAID/a", "//paid/a", "/%70aid/a", "/paid%2fa", "/free/../paid/a",
                 "/free/%2e%2e/paid/a", "/free/..%2Fpaid/a", "/free/..;/paid/a", "/paid%5ca"):
        assert client.get(path).status in (400, 403), path
    assert client.get("/paid/..//free/./%61").status == 200
    assert [seen.target for seen in origin.seen()] == ["/free/a"]


def test_signed_links_share_an_object_and_are_checked_on_hits(zone, origin, protocol):
    edge = zone(access={"signed_link": {"secrets": SECRET}})
    client, link = edge.client(protocol), sign(edge, "/a?w=1")

    assert client.get(link).status == 200
    assert client.get(sign(edge, "/a?w=1", "--expires", "2 days")).hit
    assert refusal(client.get("/a?w=1")) == (403, "link-missing")
    assert refusal(client.get(link.replace("/a", "/b", 1))) == (403, "link-invalid")
    assert refusal(client.get(link + "&w=2")) == (403, "link-invalid")
    assert refusal(client.get(sign(edge, "/a?w=1", "--expires-at", PAST))) == (410, "link-expired")
    assert [seen.target for seen in origin.seen()] == ["/a?w=1"]


def test_links_made_as_the_manual_shows_work_with_either_key(zone):
    manual = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/access.md").read_text(), re.S)[1], manual)
    edge = zone(access={"signed_link": {"secrets": [SECRET, OLD_SECRET], "bind_address": True}})

    for secret, status in (SECRET, 200), (OLD_SECRET, 200), ("retired-" * 4, 403):
        terms = secret, "localhost", "/v/café 1.ts", FUTURE
        for link in (manual["file_link"](*terms, query="w=1", client="127.0.0.1"),
                     manual["directory_link"](*terms, client="127.0.0.1")):
            assert edge.get(link).status == status
            assert edge.get(link, source="127.0.0.2").status == 403
    assert edge.get(sign(edge, "/a", "--client", "127.0.0.1")).status == 200


def test_ffmpeg_plays_hls_with_one_directory_link(zone, origin, scratch):
    def ffmpeg(*arguments):
        subprocess.run([tool("ffmpeg"), "-nostdin", "-v", "error", "-xerror", *arguments],
                       check=True, timeout=PATIENCE_S)
    ffmpeg("-f", "lavfi", "-i", "sine=d=2.9", "-hls_time", "1", scratch / "a.m3u8")
    files = {f"/v/42/{file.name}": file.read_bytes() for file in scratch.iterdir()}
    for path, body in files.items():
        origin.serve(path, body)
    edge = zone(access={"signed_link": {"secrets": SECRET}})
    link = sign(edge, "/v/42/a.m3u8", "--directory", base=edge.url(""))

    ffmpeg("-i", edge.url(link), "-f", "null", "-")

    assert len(files) > 2 and {seen.target for seen in origin.seen()} == set(files)
    assert edge.get(link.replace("/42/", "/43/"), host="127.0.0.1").status == 403


def test_tokens_reach_neither_the_log_nor_the_origin(zone, origin):
    edge = zone(access={
        "signed_link": {"secrets": SECRET},
        "jwt": {"algorithm": "HS256", "secrets": SECRET, "parameter": "jwt", "cookie": "pass"}})
    token = jwt.encode({"exp": FUTURE}, SECRET)
    directory = sign(edge, "/v/page", "--directory")

    assert edge.get(sign(edge, "/v/a"), {"Referer": f"http://localhost{directory}"}).status == 200
    assert edge.get(directory).status == 200
    assert edge.get(f"/v/b?jwt={token}&w=1").status == 200
    assert edge.get("/v/c", {"Cookie": f"pass={token}; lang=fr"}).status == 200
    assert edge.get(sign(edge, "/v/d", "--expires-at", PAST)).status == 410
    edge.stop()

    lines = [json.loads(line) for line in (edge.folder / "access.log").read_text().splitlines()]
    assert sorted(line["target"] for line in lines) == [
        "/v/a", "/v/b?w=1", "/v/c", "/v/d", "/v/page"]
    assert [line["referer"] for line in lines if line["target"] == "/v/a"] == [
        "http://localhost/v/page"]
    assert not re.search("token|jwt|pass=", str(origin.seen()))
    assert origin.seen("/v/c")[0].headers["Cookie"] == "lang=fr"


@pytest.fixture
def nginx(scratch):
    """The address of a real nginx that checks links as its manual shows."""
    port = free_port()
    folders = "".join(f"{kind}_temp_path {scratch};"
                      for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (scratch / "nginx.conf").write_text(f"""
        daemon off; master_process off; pid {scratch}/pid; events {{}}
        http {{ access_log off; {folders}
            server {{ listen 127.0.0.1:{port};
                location / {{
                    secure_link $arg_md5,$arg_expires;
                    secure_link_md5 "$secure_link_expires$uri$remote_addr {SECRET}";
                    if ($secure_link = "") {{ return 403; }}
                    if ($secure_link = "0") {{ return 410; }}
                    return 200;
        }} }} }}""")

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0
    with subprocess.Popen([tool("nginx"), "-p", scratch, "-e", "stderr",
                           "-c", scratch / "nginx.conf"]) as process:
        try:
            wait_until(listening, "nginx to listen")
            yield "127.0.0.1", port
        finally:
            process.kill()


def test_links_get_the_same_answer_as_from_nginx(zone, nginx):
    def md5(path="/s/a", expires=FUTURE, address="127.0.0.1", secret=SECRET):
        return base64url(hashlib.md5(f"{expires}{path}{address} {secret}".encode()).digest())
    edge = zone(access={"secure_link": {
        "expression": "$secure_link_expires${uri}$remote_addr $secret", "secrets": SECRET}})
    right, until = md5(), f"&expires={FUTURE}"
    targets = [
        sign(edge, "/s/a%20b?x=1", "--client", "127.0.0.1"),
        "/s/a", f"/s/a?md5={right}", f"/s/a?MD5={right}&x&Expires={FUTURE}",
        f"/s/a?md5={right}{until}&md5=x&expires=1", f"/s/a?md5=x&md5={right}{until}",
        f"/s/a?md5&md5={right}{until}", f"/s/a?xmd5={right}{until}", f"/s/a?md5={right}{until}1",
        f"/s/caf%C3%A9%20+%3F%25?md5={md5('/s/café +?%')}{until}",
        *(f"{path}?md5={right}{until}" for path in (
            "/s/a", "/s/b", "/S/a", "/s/a/", "//s///a", "/s%2Fa", "/s/./%61", "/x/..%2fs/a",
            "/s//../s/a", "/../s/a", "/s/a%00", "/s/a%")),
        *(f"/s/a?md5={text}{until}" for text in (
            "", right[:-1], right[:-1] + chr(ord(right[-1]) + 1), right.swapcase(),
            *(right + end for end in ("=", "==", "===", "=x", "=,", "A", "%3D%3D")),
            md5(address="127.0.0.2"), md5(secret="other"))),
        *(f"/s/a?md5={md5(expires=when)}&expires={when}" for when in (
            PAST, 0, -1, "", "x", f"0{FUTURE}", f"+{FUTURE}", 2**63 - 1, 2**63, 2**64 + FUTURE)),
    ]

    def answers(address):
        def status(target):
            with Client(address) as client:
                return client.get(target).status
        return {target: status(target) for target in targets}
    expected = answers(nginx)

    assert answers(edge.address()) == expected
    assert expected[targets[0]] == 200 and set(expected.values()) == {200, 400, 403, 410}


def key_pair(algorithm, name):
    """What signs a token, and what the configuration is given to verify it."""
    if algorithm == "HS256":
        return name * 32, name * 32
    identity = certificate(name, rsa=algorithm == "RS256")
    return Path(identity.key).read_text(), identity.cert


@pytest.mark.parametrize("algorithm", ["HS256", "RS256", "ES256"])
def test_a_jwt_from_either_key_opens_one_cached_object(zone, origin, algorithm):
    def get(key, **claims):
        claims = {"exp": FUTURE, "iss": "shop", "aud": ["api", "cdn"], **claims}
        return edge.get("/a", {"Authorization": f"Bearer {jwt.encode(claims, key, algorithm)}"})
    new, old, stranger = (key_pair(algorithm, name) for name in "abc")
    edge = zone(access={"jwt": {
        "algorithm": algorithm, "issuer": "shop", "audience": "cdn",
        "secrets" if algorithm == "HS256" else "public_keys": [new[1], old[1]]}})

    assert get(new[0]).status == 200
    assert get(old[0]).hit
    assert refusal(get(stranger[0])) == (401, "jwt-invalid")
    assert refusal(get(new[0], exp=PAST)) == (401, "jwt-expired")
    assert refusal(get(new[0], iss="other")) == (401, "jwt-invalid")
    assert refusal(get(new[0], aud="api")) == (401, "jwt-invalid")
    assert edge.get("/a").headers["WWW-Authenticate"] == "Bearer"
    assert ["Authorization" in seen.headers for seen in origin.seen()] == [False]


def test_a_token_cannot_choose_its_algorithm(zone, scratch):
    private, chain = key_pair("RS256", "a")
    public = x509.load_pem_x509_certificate(Path(chain).read_bytes()).public_key().public_bytes(
        Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
    (scratch / "public.pem").write_bytes(public)
    edge = zone(access={"jwt": {"algorithm": "RS256", "public_keys": scratch / "public.pem"}})
    claims = {"exp": FUTURE}
    message = jwt.encode(claims, "x").rpartition(".")[0]
    confused = f"{message}.{base64url(hmac.digest(public, message.encode(), 'sha256'))}"

    for token, status in ((jwt.encode(claims, private, "RS256"), 200), (confused, 401),
                          (jwt.encode(claims, private, "RS512"), 401),
                          (jwt.encode(claims, None, "none"), 401)):
        assert edge.get("/a", {"Authorization": f"Bearer {token}"}).status == status


@pytest.mark.tsan
def test_workers_share_each_clients_request_rate(zone):
    edge = zone(limits={"request_rate": "1/h", "request_burst": 5})

    responses = concurrently(lambda _: edge.get("/a"), 16)

    assert sorted(response.status for response in responses) == [200] * 5 + [429] * 11
    assert 3500 < int(edge.get("/a").headers["Retry-After"]) <= 3600
    assert edge.get("/a", source="127.0.0.2").hit


def test_bandwidth_is_limited_on_misses_and_hits(zone, origin, protocol):
    body = Seeded(MIB + 300 * KIB)
    origin.serve("/big", body)
    client = zone(limits={"bandwidth": "1MiB/s", "bandwidth_after": "1MiB"}).client(protocol)

    for _ in "miss", "hit":
        started = time.monotonic()
        client.open("/big").check(body)
        assert time.monotonic() - started > 0.2  # Load can only lengthen it.
    assert origin.count("/big") == 1


def test_a_slowed_client_may_leave(zone, origin, protocol):
    origin.serve("/big", Seeded(MIB))
    edge = zone(limits={"bandwidth": "1kB/s"})
    response = edge.client(protocol).open("/big")
    response.read(60)

    response.close()

    assert edge.get("/a").text == "hello"


@pytest.mark.parametrize("options, status, message", [
    (["--expires", "soon", "http://localhost/paid/a"], 2, "--expires takes a duration"),
    (["--expires-at", FUTURE * 1000, "http://localhost/paid/a"], 2, "seconds since 1970"),
    (["/paid/a"], 1, "is not an http or https URL"),
    (["http://other/paid/a"], 1, "has the host other"),
    (["http://localhost/free/a"], 1, 'rule of zone "site" covers /free/a'),
    (["--client", "::1", "http://localhost/paid/a"], 1, "leave out --client"),
    (["--secure-link", "http://localhost/paid/a"], 1, "give --client"),
    (["--secure-link", "--directory", "http://localhost/paid/a"], 1, "only a signed_link"),
])
def test_sign_says_why_it_cannot_make_a_link(scratch, options, status, message):
    (scratch / "c.yaml").write_text(json.dumps({"zones": {"site": {
        "hosts": "localhost", "origin": "http://127.0.0.1:1", "access": {
            "paths": "/paid/*", "signed_link": {"secrets": SECRET},
            "secure_link": {"secrets": SECRET, "expression": "$uri$remote_addr$secret"}}}}}))

    result = ringside("sign", "--config", scratch / "c.yaml", *options)

    assert (result.returncode, result.stdout) == (status, "")
    assert message in result.stderr

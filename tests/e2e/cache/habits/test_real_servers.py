"""nginx, Apache and Express as origins: whatever is asked first, what follows is right."""
import itertools
import os
import shutil
import time
import types
import urllib.parse

import pytest

from harness import KIB, MIB, Client, Seeded
from harness.host import scratch_folder

from .common import GZIP, asked_spans, decoded, edge_config, parts_of, settle
from .servers import SERVERS, running

ASKS = {
    "whole": ("GET", {}),
    "gzip": ("GET", GZIP),
    "probe": ("GET", {"Range": "bytes=0-1"}),
    "gzip-probe": ("GET", {"Range": "bytes=0-1", **GZIP}),
    "gzip-suffix": ("GET", {"Range": "bytes=-500", **GZIP}),
    "several": ("GET", {"Range": "bytes=10-19,1000-1999,-7"}),
    "head": ("HEAD", {}),
    "gzip-head": ("HEAD", GZIP),
}
RELOAD = {"Cache-Control": "no-cache"}


def script(size, edition=0):
    """Text that is quick to compress, and has no two stretches alike."""
    lines = (b"call(%d, %d);" % (edition, number) + b" pad();" * 30 + b"\n"
             for number in range(size // 200))
    return b"".join(lines)[:size]


FILES = {"small.js": script(5 * KIB), "app.js": script(300 * KIB), "large.js": script(5 * MIB),
         "film.mp4": bytes(Seeded(5 * MIB))}


def publish(server, name, body, days_ago=10):
    draft = server.files / "draft"
    draft.write_bytes(body)
    draft.chmod(0o644)
    os.utime(draft, (time.time() - days_ago * 86400,) * 2)
    draft.replace(server.files / name)


@pytest.fixture(scope="module", params=SERVERS)
def server(request):
    folder = scratch_folder()
    server = types.SimpleNamespace(name=request.param, files=folder / "files")
    for path in server.files, server.files / "docs":
        path.mkdir()
        path.chmod(0o755)
    for name, body in {**FILES, "docs/index.html": b"manual"}.items():
        publish(server, name, body)
    with running(server.name, folder) as server.address:
        yield server
    shutil.rmtree(folder)


@pytest.fixture(params=["fresh", "stock"])
def mount(request):
    return request.param


@pytest.fixture
def edge(make_edge, server, mount):
    url = f"http://127.0.0.1:{server.address[1]}/{mount}"
    return make_edge(config=edge_config([url], {"host": "origin"}))


def origins_gzip(server, name):
    with Client(server.address) as client:
        response = client.get(f"/stock/{name}", GZIP)
    assert response.headers["Content-Encoding"] == "gzip"
    return response.body


def ask(server, client, target, kind, body):
    method, headers = ASKS[kind]
    response = client.request(method, target, headers)
    coded = "Content-Encoding" in response.headers
    assert not coded or "Accept-Encoding" in headers
    if method == "HEAD":
        assert response.status == 200
        assert coded or response.headers.get("Content-Length") in (None, str(len(body)))
    elif "Range" not in headers or (coded and response.status == 200):
        assert response.status == 200 and "Content-Range" not in response.headers
        assert decoded(response) == body
    else:
        assert response.status == 206
        whole = origins_gzip(server, target.partition("?")[0]) if coded else body
        assert parts_of(response.headers, response.body) == [
            (start, end, len(whole), whole[start:end])
            for start, end in asked_spans(headers["Range"], len(whole))]
    return response


@pytest.mark.parametrize("name", FILES)
def test_ranges_codings_and_head_in_either_order(server, edge, name):
    body, client = FILES[name], edge.client()
    if name.endswith(".js"):
        origins_gzip(server, name)
    # Each kind comes first once and is followed by all; for small files, by each directly.
    orders = (itertools.permutations(ASKS, 2) if len(body) < MIB else
              [(first, *ASKS) for first in ("gzip", "probe", "gzip-suffix", "gzip-head")])
    for order in orders:
        for kind in order:
            ask(server, client, f"/{name}?{'+'.join(order[:2])}", kind, body)


@pytest.mark.parametrize("mount", ["fresh"])
def test_what_was_fetched_is_served_from_the_cache(server, edge):
    client = edge.client()
    for name, kind in itertools.product(["app.js", "film.mp4"], ASKS):
        ask(server, client, f"/{name}?{kind}", kind, FILES[name])
        settle(edge)
        assert ask(server, client, f"/{name}?{kind}", kind, FILES[name]).hit, (name, kind)


@pytest.mark.parametrize("mount", ["fresh"])
def test_revalidation_in_either_coding(server, edge):
    client, body = edge.client(), FILES["app.js"]
    for number, (first, second) in enumerate(itertools.product([{}, GZIP], repeat=2)):
        target = f"/app.js?{number}"
        client.get(target, first)
        settle(edge)
        response = client.get(target, {**second, **RELOAD})
        assert (response.status, decoded(response)) == (200, body)
        settle(edge)
        # Apache does not know the tags that it has put "-gzip" on; Express obeys the no-cache.
        if first == second and (server.name == "nginx" or (server.name == "apache" and not first)):
            assert response.cache_status["fwd-status"] == 304
        for condition in ({"If-None-Match": response.headers["ETag"]},
                          {"If-Modified-Since": response.headers["Last-Modified"]}):
            assert client.get(target, {**second, **condition}).status == 304
            assert client.get(target, {**second, **condition, **RELOAD}).status == 304
            settle(edge)


@pytest.mark.parametrize("first", ["whole", "gzip", "probe", "gzip-probe", "head"])
@pytest.mark.parametrize("mount", ["fresh"])
def test_a_changed_file_is_never_mixed_with_the_old(server, edge, first):
    client = edge.client()
    for name, old, new in [("news.js", FILES["app.js"], script(300 * KIB, 1)),
                           ("news.mp4", FILES["film.mp4"], bytes(Seeded(5 * MIB, 1)))]:
        publish(server, name, old)
        ask(server, client, f"/{name}", first, old)
        settle(edge)
        publish(server, name, new, days_ago=5)
        response = client.open(f"/{name}")
        response.check(new if response.read(100) == new[:100] else old, may_be_cut=True)
        for coding in {}, GZIP:
            assert decoded(client.get(f"/{name}", {**coding, **RELOAD})) == new
            settle(edge)
        for kind in ASKS:
            ask(server, client, f"/{name}", kind, new)


def test_a_folders_redirect_leads_back_to_the_edge(edge):
    client = edge.client(host="cdn.test")
    for method in "HEAD", "GET", "GET", "HEAD":
        response = client.request(method, "/docs", GZIP)
        assert response.status == 301
        goal = urllib.parse.urljoin("http://cdn.test/docs", response.headers["Location"])
        assert goal == "http://cdn.test/docs/"
    assert client.get("/docs/").body == b"manual"

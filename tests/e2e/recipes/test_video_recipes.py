"""The recipes for video, with ffmpeg as the packager and as the player."""
import email.utils
import shlex
import subprocess

import pytest

from harness import PATIENCE_S, certificate, concurrently, ringside, tool, wait_until
from recipe import blocks, recipe

pytestmark = pytest.mark.release_only

FFMPEG = ["-nostdin", "-y", "-v", "error", "-xerror"]
SECONDS, RATE = 12, 5


def ffmpeg(*arguments):
    return subprocess.run([tool("ffmpeg"), *FFMPEG, *arguments], check=True,
                          stdout=subprocess.PIPE, timeout=PATIENCE_S).stdout


def frames(source, *options):
    lines = ffmpeg(*options, "-i", source, "-f", "framecrc", "-").splitlines()
    return [line.split()[-1] for line in lines if not line.startswith(b"#")]


def watch(edge, url, *options):
    """The edge stands in for the name in the URL."""
    return frames(url, "-http_proxy", edge.url(""), *options)


def own_certificate(name):
    return dict(zip([f"/etc/ringside/{name}.pem", f"/etc/ringside/{name}.key"], certificate()))


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    path = tmp_path_factory.mktemp("clip") / "clip.mp4"
    ffmpeg("-f", "lavfi", "-i", f"testsrc2=s=64x48:r={RATE}:d={SECONDS}", "-pix_fmt", "yuv420p",
           "-c:v", "libx264", "-preset", "ultrafast", "-g", str(2 * RATE), path)
    return path


@pytest.fixture
def folder(origin, tmp_path):
    """A file server that sets a cookie, and gives no lifetime."""
    @origin.route("/*")
    def _(request):
        try:
            body = (tmp_path / request.path[1:]).read_bytes()
        except FileNotFoundError:
            return request.respond(404)
        request.respond(200, {"Last-Modified": email.utils.formatdate(usegmt=True),
                              "Set-Cookie": "backend=1"}, body)
    return tmp_path


def test_video_on_demand(make_edge, origin, folder, clip, scratch):
    (scratch / "secret").write_text("a secret of some length")
    edge = make_edge(config=recipe("video-on-demand", {
        "https://storage.example.com": origin.url, "/etc/ringside/link.secret": scratch / "secret",
        **own_certificate("video")}))
    expected = frames(clip)
    assert len(expected) == SECONDS * RATE

    formats = {"hls/index.m3u8": ["-hls_time", "2", "-hls_playlist_type", "vod"],
               "dash/index.mpd": ["-seg_duration", "2"]}
    for number, (name, options) in enumerate(formats.items(), 1):
        manifest, url = folder / "films" / name, f"http://video.example.com/films/{name}"
        manifest.parent.mkdir(parents=True)
        ffmpeg("-i", clip, "-c", "copy", *options, manifest)
        link = ringside("sign", "--config", edge.config_path, "--directory", url).stdout.strip()
        assert edge.get(f"/films/{name}", host="video.example.com").status == 403
        target = link.removeprefix("http://video.example.com")
        assert edge.get(target, host="video.example.com").body == manifest.read_bytes()
        edge.wait_for_metric("ringside_prefetch_manifests_total", at_least=number)
        assert watch(edge, link) == watch(edge, f"{link}?session=2") == expected
        for file in manifest.parent.iterdir():
            assert origin.count(f"/{file.relative_to(folder)}") == 1
        assert [request for request in origin.seen() if "Sec-Purpose" in request.headers
                and request.path.startswith(f"/{manifest.parent.relative_to(folder)}")]

    for name, options in [("timeline", []), ("numbers", ["-use_timeline", "0"]),
                          ("list", ["-use_template", "0"])]:
        (folder / name).mkdir()
        ffmpeg("-i", clip, "-c", "copy", "-seg_duration", "2", *options, folder / name / "a.mpd")
        before = origin.count()
        assert edge.cli("warm", f"https://video.example.com/{name}/a.mpd").returncode == 0
        assert sorted(request.path for request in origin.seen()[before:]) == sorted(
            f"/{name}/{file.name}" for file in (folder / name).iterdir())


def test_peertube(make_edge, origin, clip):
    edge = make_edge(config=recipe("video-on-demand", {
        "http://peertube.internal:9000": origin.url, **own_certificate("tube")}, block=1))
    origin.serve("/static/web-videos/a.mp4", clip.read_bytes(), {"Cache-Control": "max-age=0"})
    origin.serve("/*")
    url = "http://tube.example.com/static/web-videos/a.mp4"
    assert watch(edge, url) == frames(clip)
    before = origin.count()
    assert watch(edge, url) == frames(clip) and origin.count() == before
    shared = edge.get("/static/web-videos/a.mp4", {"Origin": "https://other.example"},
                      host="tube.example.com")
    assert shared.headers["Access-Control-Allow-Origin"] == "*"

    for path, fetches in [("/static/web-videos/private/a.mp4", 2), ("/api/v1/videos", 2),
                          ("/static/streaming-playlists/hls/private/1/a.mp4", 2),
                          ("/client/main.js", 1)]:
        for _ in range(2):
            edge.get(path, host="tube.example.com").wait_for_body()
        assert origin.count(path) == fetches
    assert origin.seen("/api/v1/videos")[0].headers["Host"] == "tube.example.com"


@pytest.mark.lengthy
def test_live_hls(make_edge, origin, folder, clip):
    edge = make_edge(config=recipe("live-hls", {"http://packager.internal:8080": origin.url,
                                                **own_certificate("live")}))
    command = blocks("live-hls", "sh")[0].replace("\\\n", "")
    command = command.replace("-i rtmp://encoder.internal/live", f"-readrate 2 -i {clip}")
    arguments = shlex.split(command.replace("/srv/live", str(folder)))[1:]
    with subprocess.Popen([tool("ffmpeg"), *FFMPEG, *arguments]) as packager:
        wait_until((folder / "stream.m3u8").exists, "the first segment")
        watched = concurrently(lambda viewer: watch(
            edge, f"http://live.example.com/stream.m3u8?session={viewer}",
            "-live_start_index", "0"), 3)
    assert packager.returncode == 0 and watched == [frames(clip)] * 3
    segments = [request.path for request in origin.seen() if request.path.endswith(".ts")]
    assert len(segments) == len(set(segments)) == SECONDS // 2

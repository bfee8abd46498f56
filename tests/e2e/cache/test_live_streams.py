"""Real live HLS and DASH, from a plain file server that sends no Cache-Control."""
import contextlib
import email.utils
import os
import subprocess
import time

import pytest

from harness import PATIENCE_S, tool, wait_until

PLAYERS = 3
FORMATS = {
    "live.m3u8": ["-hls_time", "2", "-hls_list_size", "10", "-hls_flags", "temp_file"],
    "live.mpd": ["-seg_duration", "2", "-window_size", "10"],
}


@contextlib.contextmanager
def ffmpeg(*arguments):
    command = [tool("ffmpeg"), "-nostdin", "-y", "-v", "error", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            yield process
        finally:
            process.kill()


def encoder(manifest, picture, *options):
    return ffmpeg(*options, "-f", "lavfi", "-i", f"{picture}=s=64x48:r=5", "-pix_fmt", "yuv420p",
                  "-c:v", "libx264", "-preset", "ultrafast", "-g", "10", *FORMATS[manifest.name],
                  manifest)


def player(source, *options):
    return ffmpeg("-i", source, *options, "-f", "framecrc", "-")


def frames(process):
    """The checksum of each picture that a player decoded."""
    output, _ = process.communicate(timeout=PATIENCE_S)
    assert process.returncode == 0
    return [line.split()[-1] for line in output.splitlines() if not line.startswith(b"#")]


def play(source, *options):
    with player(source, *options) as process:
        return frames(process)


@pytest.fixture
def folder(origin, tmp_path):
    @origin.route("/*")
    def _(request):
        try:
            with open(tmp_path / request.path[1:], "rb") as file:
                body, modified = file.read(), int(os.fstat(file.fileno()).st_mtime)
        except FileNotFoundError:
            return request.respond(404)
        request.found = True
        headers = {"Last-Modified": email.utils.formatdate(modified, usegmt=True)}
        if request.headers.get("If-Modified-Since") == headers["Last-Modified"]:
            return request.respond(304, headers)
        request.respond(200, headers, body)
    return tmp_path


@pytest.mark.release_only
@pytest.mark.parametrize("name", FORMATS)
def test_players_of_a_live_stream_share_its_fetches(origin, edge, folder, name):
    with contextlib.ExitStack() as stack:
        stack.enter_context(encoder(folder / name, "testsrc2", "-re"))
        wait_until((folder / name).exists, "the first segment")
        started = time.monotonic()
        players = [stack.enter_context(player(edge.url(f"/{name}"), "-frames:v", "30"))
                   for _ in range(PLAYERS)]
        # A player may show its first picture twice.
        assert min(len(set(frames(process))) for process in players) >= 29
        seconds = time.monotonic() - started

    others = [request for request in origin.seen() if request.path != f"/{name}"]
    segments = [request.path for request in others if hasattr(request, "found")]
    print(f"In {seconds:.1f} s and {edge.metric('ringside_requests_total'):.0f} requests, the "
          f"origin had {origin.count(f'/{name}')} for the manifest, {len(segments)} for "
          f"{len(set(segments))} segments and {len(others) - len(segments)} too early")
    assert origin.count(f"/{name}") <= seconds + 1
    assert len(segments) < 2 * len(set(segments))


@pytest.mark.parametrize("name", FORMATS)
def test_a_stream_that_restarts_with_the_same_names_plays_anew(edge, folder, name):
    def record(picture, age_s):
        with encoder(folder / name, picture, "-t", "4") as process:
            assert process.wait(PATIENCE_S) == 0
        for file in folder.iterdir():
            os.utime(file, (time.time() - age_s,) * 2)
        return play(folder / name)

    def modified():
        return edge.get(f"/{name}", {"Host": edge.url().split("/")[2]}).headers["Last-Modified"]

    first = record("testsrc", age_s=86400)
    assert play(edge.url(f"/{name}")) == first
    before = modified()

    second = record("smptebars", age_s=0)
    wait_until(lambda: modified() != before, "the new manifest")
    assert play(edge.url(f"/{name}")) == second != first

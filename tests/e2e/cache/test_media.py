"""A real player, ffmpeg, streams through the edge and decodes what the origin holds."""
import subprocess

import pytest

from harness import PATIENCE_S, authority, tool

SECONDS = 12


def ffmpeg(*arguments):
    return subprocess.run([tool("ffmpeg"), "-nostdin", "-v", "error", "-xerror", *arguments],
                          check=True, stdout=subprocess.PIPE, timeout=PATIENCE_S).stdout


def frames(source, *options):
    """A checksum for each decoded frame."""
    if str(source).startswith("https:"):
        options += ("-tls_verify", "1", "-ca_file", authority().cert)
    lines = ffmpeg(*options, "-i", source, "-f", "framecrc", "-").splitlines()
    return [line for line in lines if not line.startswith(b"#")]


@pytest.fixture(scope="module")
def media(tmp_path_factory):
    """One noisy clip of several MiB, as HLS and as an MP4 with its index at the end."""
    folder = tmp_path_factory.mktemp("media")
    ffmpeg("-f", "lavfi", "-i", f"testsrc2=s=320x240:r=10:d={SECONDS},noise=alls=40:allf=t",
           "-c:v", "libx264", "-preset", "ultrafast", "-qp", "20", "-g", "10", folder / "clip.mp4")
    ffmpeg("-i", folder / "clip.mp4", "-c", "copy", "-hls_time", "2", "-hls_playlist_type", "vod",
           folder / "stream.m3u8")
    return folder


@pytest.fixture
def origin(make_origin, media):
    origin = make_origin()
    types = {".mp4": "video/mp4", ".ts": "video/mp2t", ".m3u8": "application/vnd.apple.mpegurl"}
    for file in media.iterdir():
        origin.serve(f"/{file.name}", file.read_bytes(), {"Content-Type": types[file.suffix]})
    return origin


@pytest.mark.parametrize("protocol", ["http1", "tls"])
def test_hls_played_again_asks_the_origin_for_no_segment(edge, origin, media, protocol):
    def segment_requests():
        return [request.path for request in origin.seen() if request.path.endswith(".ts")]
    expected = frames(media / "stream.m3u8")
    assert len(expected) == SECONDS * 10

    assert frames(edge.url("/stream.m3u8", protocol)) == expected
    first_time = segment_requests()
    assert frames(edge.url("/stream.m3u8", protocol)) == expected

    assert len(set(first_time)) == SECONDS // 2
    assert segment_requests() == first_time


@pytest.mark.parametrize("protocol", ["http1", "tls"])
def test_ffmpeg_seeks_in_an_mp4(edge, media, protocol):
    for position in 10, 4, 10:
        seek = ("-ss", str(position), "-t", "1")
        expected = frames(media / "clip.mp4", *seek)
        assert len(expected) == 10

        assert frames(edge.url("/clip.mp4", protocol), *seek) == expected

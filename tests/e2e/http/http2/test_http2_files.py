"""HTTP/2 without TLS sends stored chunks by sendfile. The guest runs the same scenarios on kTLS."""
from harness.file_frames import FileFrames


class TestWithoutTls(FileFrames):
    protocol = "http1"

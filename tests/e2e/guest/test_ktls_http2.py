"""HTTP/2 on kTLS sends stored chunks by sendfile, whatever the client and the ring do."""
import pytest

from harness.file_frames import FileFrames

pytestmark = pytest.mark.time_limit(600)


class TestWithKtls(FileFrames):
    protocol = "h2"

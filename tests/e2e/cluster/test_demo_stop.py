"""`make run-cluster` leaves nothing behind, however often Ctrl-C is pressed."""
import signal
import subprocess
import sys

import pytest

from harness import BINARY, ROOT, wait_until

pytestmark = pytest.mark.cluster


def test_further_interrupts_do_not_cut_the_stop_short(lab):
    demo = lab.host("laptop").spawn(sys.executable, ROOT / "tests/demo_cluster.py", "--binary",
                                    BINARY, stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
                                    text=True, start_new_session=True)
    assert "Ctrl-C stops it.\n" in demo.stdout

    wait_until(lambda: demo.send_signal(signal.SIGINT) or demo.poll() is not None)

    assert demo.returncode == 0
    assert demo.stdout.read().count("ringside: stopping") == 3

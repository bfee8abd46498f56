"""The machine that the tests run on: its tools, folders and ports, and bounded waiting."""
import os
import shutil
import socket
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[3]

# How long any one wait may take. Only a failing test waits this long.
PATIENCE_S = 30


def unavailable(reason):
    """Skips the test. In CI, where nothing may be missing, fails it."""
    if os.environ.get("CI") == "true":
        pytest.fail(f"{reason}, and CI does not skip")
    pytest.skip(reason)


def tool(name):
    """The path of a program: one that tests/setup.sh unpacked, else an installed one.

    Unpacked are nginx, promtool, chromium, chromedriver, varnishd and traffic_server.
    """
    folders = [str(ROOT / "build/deps/bin"), os.environ["PATH"], "/usr/sbin", "/sbin"]
    path = shutil.which(name, path=os.pathsep.join(folders))
    return path or unavailable(f"needs {name}, which tests/setup.sh provides")


def scratch_folder():
    """A new folder that any user may write to. The caller removes it."""
    folder = Path(tempfile.mkdtemp(prefix="ringside-"))
    folder.chmod(0o1777)
    return folder


_reserved = []


def free_port(host="127.0.0.1"):
    """A port that refuses connections, and that the kernel hands to nobody else.

    It stays bound here without listening, so a server that sets SO_REUSEADDR can still take it.
    """
    holder = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    holder.bind((host, 0))
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    _reserved.append(holder)
    return holder.getsockname()[1]


def is_listening(port, host="127.0.0.1"):
    with socket.socket() as trial:
        return trial.connect_ex((host, port)) == 0


def wait_until(condition, what="the condition", timeout_s=PATIENCE_S):
    """Polls until condition() is true, and returns its value. `what` may be a function."""
    deadline = time.monotonic() + timeout_s
    pause_s = 0.002
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout_s} s for {what() if callable(what) else what}")
        time.sleep(pause_s)
        pause_s = min(pause_s * 2, 0.05)
    return value


def concurrently(function, count):
    """Runs function(0) to function(count - 1), a thread each; returns the results in order."""
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(function, range(count)))

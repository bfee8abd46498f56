"""Upgrades of an Edge, whose binary a test can replace."""
import concurrent.futures
import contextlib
import json
import shlex
import socket
import sys
import threading
from pathlib import Path

from .edge import BINARY
from .host import PATIENCE_S, wait_until


def start_replaceable(edge):
    """Starts it through a link, which install() can then replace."""
    edge.binary = edge.folder / "ringside"
    install(edge)
    return edge.start()


def install(edge, script=None):
    """Puts a shell script at the edge's path, or by default the real binary."""
    edge.binary.unlink(missing_ok=True)
    if script is None:
        edge.binary.symlink_to(BINARY)
    else:
        edge.binary.write_text(f"#!/bin/sh\n{script}\n")
        edge.binary.chmod(0o755)


def status(edge):
    return edge.control("GET", "/v1/status").json()


def serving_pid(edge):
    return status(edge)["upgrade"]["pid"]


def upgrade(edge):
    """Requires success, and returns the command's answer."""
    result = edge.cli("upgrade", "--json")
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def wait_for_formers(edge, count=0):
    edge.wait_for_metric("ringside_former_processes", equals=count)


def wait_for_end(pid):
    def has_ended():
        try:
            return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] == "Z"
        except (FileNotFoundError, ProcessLookupError):
            return True
    wait_until(has_ended, f"the end of process {pid}")


class HeldUpgrade:
    """An upgrade that has come as far as a message of the handover, and waits there.

    At "ready" the disks and the purges are frozen, and the old process can still go back.
    """

    def __init__(self, edge, at="ready"):
        gate = edge.folder / "gate"
        words = [sys.executable, "-I", "-S", Path(__file__).with_name("go_between.py"), gate, at,
                 BINARY]
        gate.unlink(missing_ok=True)
        with socket.socket(socket.AF_UNIX) as listener:
            listener.settimeout(PATIENCE_S)
            listener.bind(str(gate))
            listener.listen()
            install(edge, f'exec {shlex.join(map(str, words))} "$@"')
            pool = concurrent.futures.ThreadPoolExecutor(1)
            self._command = pool.submit(edge.cli, "upgrade")
            pool.shutdown(wait=False)
            self._gate = listener.accept()[0]
        install(edge)

    def finish(self, kill=False):
        """Lets it go on, or kills the new process. Returns the command's CompletedProcess."""
        with self._gate:
            self._gate.send(b"k" if kill else b"g")
        return self._command.result()


@contextlib.contextmanager
def repeating(*works):
    """Calls each function again and again meanwhile, and at the end fails if any call did."""
    def run(index):
        try:
            while not done.is_set():
                works[index]()
                counts[index] += 1
                done.wait(0.002)
        except BaseException as failure:
            failures.append(failure)

    def wait_for_rounds():
        goals = [count + 2 for count in counts]
        wait_until(lambda: failures or all(map(int.__ge__, counts, goals)))

    done, counts, failures = threading.Event(), [0] * len(works), []
    threads = [threading.Thread(target=run, args=[index]) for index in range(len(works))]
    for thread in threads:
        thread.start()
    try:
        wait_for_rounds()
        yield
        wait_for_rounds()
    finally:
        done.set()
        for thread in threads:
            thread.join()
    if failures:
        raise failures[0]

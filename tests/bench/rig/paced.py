"""Drives paced_client.c, which describes its timetable, on the load core."""
import contextlib
import subprocess

from harness import ROOT

from .load import ENVIRONMENT, Load, Spoiled
from .process import ON_LOAD_CORE

PROGRAM = ROOT / "build/release/tests/bench/rig/paced_client"
FILL_CONNECTIONS = 8
FILL_PASSES = 10


class PacedClient:
    """The workload's connections, kept open from one run to the next. A context manager."""

    def __init__(self, server, workload, prefix):
        self._size = workload.size
        arguments = [*server.address(workload.protocol), workload.protocol, workload.connections,
                     prefix, workload.objects, workload.hosts, workload.size]
        self._process = subprocess.Popen(
            [*ON_LOAD_CORE, PROGRAM, *map(str, arguments)], env=ENVIRONMENT, bufsize=0,
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)

    def run(self, count, rate=0, first=-1):
        """By default as fast as the server answers, and for random objects."""
        with contextlib.suppress(BrokenPipeError):  # Its last words are still there to read.
            self._process.stdin.write(f"{count} {rate} {first}\n".encode())
        answer = self._process.stdout.readline().decode().strip()
        if not answer[:1].isdigit():
            raise Spoiled(answer)
        duration_us, p99_us = map(int, answer.split())
        return Load(count, 0, count * self._size, duration_us / 1e6, p99_us / 1e3)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.communicate()


def generate_at(rate, server, workload, prefix, seconds):
    """Like load.generate(), at so many requests a second."""
    with PacedClient(server, workload, prefix) as client:
        count = round(rate * seconds)
        # The first request on each connection is not timed.
        client.run(workload.connections, first=-1 if workload.objects else count)
        return client.run(count, rate, first=-1 if workload.objects else 0)


def fill(server, origin, workload, prefix):
    """Asks for every object until all are hits: a cache may skip some while its disk is busy."""
    count = workload.objects or 1
    few = workload._replace(connections=min(count, FILL_CONNECTIONS))
    with PacedClient(server, few, prefix) as client:
        for _ in range(FILL_PASSES):
            fetches = origin.requests()
            client.run(count, first=0)
            if origin.requests() == fetches:
                return
    raise RuntimeError(f"{server.title} does not keep all {count:,} objects")

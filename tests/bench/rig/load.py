"""The load generators, wrk and h2load, on the load core."""
import os
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from harness import tool

from .process import ON_LOAD_CORE

HERE = Path(__file__).resolve().parent
ENVIRONMENT = {**os.environ, "OPENSSL_CONF": HERE / "openssl.cnf"}


class Workload(NamedTuple):
    title: str
    size: int
    protocol: str = "http1"
    objects: int = 1  # 0: every request is for a new object
    connections: int = 64
    reconnect: bool = False  # a full TLS handshake for each request
    cold: bool = False  # most bodies have to come from the disk
    hosts: int = 0  # the objects are spread over site0.test and on; for PacedClient only


class Load(NamedTuple):
    requests: int
    errors: int
    received_bytes: int
    seconds: float
    p99_ms: float


class Spoiled(Exception):
    """The run does not count."""


def generate(server, workload, prefix, seconds):
    """Asks for `prefix` followed by object numbers."""
    # wrk speaks no HTTP/2, and resumes its TLS sessions.
    generator = _h2load if workload.protocol == "h2" or workload.reconnect else _wrk
    return generator(_url(server, workload.protocol), workload, prefix, seconds)


def fetch_each(server, protocol, paths):
    """One request for each path, in order; fails unless all succeed."""
    with tempfile.NamedTemporaryFile("w") as urls:
        urls.writelines(f"{_url(server, protocol)}{path}\n" for path in paths)
        urls.flush()
        output = _run("h2load", "--h1", "-H", ":authority: localhost", "-n", len(paths),
                      "-i", urls.name, seconds=300)
    if f"status codes: {len(paths)} 2xx" not in output:
        raise RuntimeError(output)


def _url(server, protocol):
    return "{}://{}:{}".format("http" if protocol == "http1" else "https",
                               *server.address(protocol))


def _run(program, *arguments, seconds):
    return subprocess.run([*ON_LOAD_CORE, tool(program), *map(str, arguments)], check=True,
                          stdout=subprocess.PIPE, text=True, timeout=seconds + 60,
                          env=ENVIRONMENT).stdout


def _wrk(url, workload, prefix, seconds):
    output = _run("wrk", "-t1", "-c", workload.connections, "-d", round(seconds),
                  "-s", HERE / "wrk.lua", url, "--", prefix, workload.objects, seconds=seconds)
    requests, errors, received, duration_us, p99_us = map(float, output.split("result")[1].split())
    return Load(int(requests), int(errors), int(received), duration_us / 1e6, p99_us / 1e3)


def _h2load(url, workload, prefix, seconds):
    assert workload.objects == 1
    # While it reconnects, h2load overlooks the end of a duration, so it gets a count instead.
    mode = (["--h1", "-H", "Connection: close", "-n", round(1000 * seconds)]
            if workload.reconnect else ["-m", 8, "-D", round(seconds)])
    with tempfile.NamedTemporaryFile("r") as log:
        output = _run("h2load", *mode, "-H", ":authority: localhost", "-c", workload.connections,
                      "--tls13-ciphers", "TLS_AES_128_GCM_SHA256",
                      "--log-file", log.name, f"{url}{prefix}0", seconds=seconds)
        latencies_us = sorted(int(line.split()[2]) for line in log) or [0]
    requests, errors = re.search(r"(\d+) succeeded, (\d+) failed", output).groups()
    received = re.search(r"\((\d+)\) data", output)[1]
    rate = float(re.search(r"([\d.]+) req/s", output)[1])
    return Load(int(requests), int(errors), int(received), int(requests) / (rate or 1),
                latencies_us[len(latencies_us) * 99 // 100] / 1e3)

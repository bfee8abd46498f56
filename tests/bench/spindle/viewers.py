"""Viewers who check every byte."""
import contextlib
import http.client
import random
import time
from concurrent.futures import ThreadPoolExecutor

from harness import MIB, PATIENCE_S, Seeded
from harness.seeded import check_bytes

from .workloads import VIEWERS

# A paced viewer takes this much of a body at full speed.
BURST = 4 * MIB


def _watch(address, visit, bytes_per_s):
    # Paced viewers are out of step with each other by up to a request.
    due = time.monotonic()
    if bytes_per_s:
        due += random.Random(visit[0].path).random() * min(visit[0].size, BURST) / bytes_per_s
    with contextlib.closing(http.client.HTTPConnection(*address, timeout=PATIENCE_S)) as connection:
        for fetch in visit:
            span, body, response = fetch.span, Seeded(fetch.size, fetch.path), None
            for start in span[::BURST]:
                time.sleep(max(0, due - time.monotonic()))
                response = response or _ask(connection, fetch)
                end = min(start + BURST, span.stop)
                for offset in range(start, end, MIB):
                    wanted = min(MIB, end - offset)
                    if len(data := response.read(wanted)) < wanted:
                        raise RuntimeError(f"{fetch.path} ended at byte {offset + len(data)}")
                    check_bytes(data, body, offset)
                due += (end - start) / bytes_per_s if bytes_per_s else 0


def _ask(connection, fetch):
    part = {"Range": f"bytes={fetch.part[0]}-{fetch.part[-1]}"} if fetch.part else {}
    connection.request("GET", fetch.path, headers={"Host": "localhost", **part})
    response = connection.getresponse()
    if (response.status, response.length) != (206 if part else 200, len(fetch.span)):
        raise RuntimeError(f"{fetch} got status {response.status} and length {response.length}")
    return response


def watch(address, *audiences, bytes_per_s=None):
    """Each audience is a list of visits, which 16 viewers of its own take in turn."""
    with contextlib.ExitStack() as stack:
        pools = [stack.enter_context(ThreadPoolExecutor(VIEWERS)) for _ in audiences]
        for pool in pools:
            stack.callback(pool.shutdown, cancel_futures=True)
        for future in [pool.submit(_watch, address, visit, bytes_per_s)
                       for pool, visits in zip(pools, audiences) for visit in visits]:
            future.result()

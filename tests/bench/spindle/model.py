"""What a sequence of block requests would cost on a hard disk."""
import re
from typing import NamedTuple

SECTOR = 512
SEEK_S = 0.008
BYTES_PER_S = 200e6

_EVENT = re.compile(r"block_rq_issue: \d+,\d+ ([A-Z]+) \d+ \(.*?\) (\d+) \+ (\d+) ")


class Request(NamedTuple):
    writes: bool
    offset: int
    size: int


class Cost(NamedTuple):
    seeks: int
    bytes_read: int
    bytes_written: int

    @property
    def seconds(self):
        return self.seeks * SEEK_S + (self.bytes_read + self.bytes_written) / BYTES_PER_S


def parse_trace(text):
    """The reads and writes in tracefs's text. Flushes and discards move no data."""
    requests = []
    for line in text.splitlines():
        if line.startswith("#"):
            continue
        if not (event := _EVENT.search(line)):
            raise ValueError(f"not a block request: {line}")
        # A leading F is a flush before the operation.
        operation, sectors = event[1].removeprefix("F")[:1], int(event[3])
        if sectors and operation != "D":
            requests.append(Request(operation != "R", int(event[2]) * SECTOR, sectors * SECTOR))
    return requests


def cost(requests):
    """A request seeks unless it starts where the one before it ended."""
    seeks, head = 0, None
    for request in requests:
        seeks += request.offset != head
        head = request.offset + request.size
    return Cost(seeks, sum(request.size for request in requests if not request.writes),
                sum(request.size for request in requests if request.writes))

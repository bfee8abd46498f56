"""What the scenarios about origins' habits share."""
import email.utils
import gzip
import re
import time

from harness import Seeded, wait_until

GZIP = {"Accept-Encoding": "gzip"}
CACHEABLE = {"Cache-Control": "max-age=3600", "Content-Type": "application/octet-stream"}


def http_date(moment):
    return email.utils.formatdate(moment, usegmt=True)


LONG_AGO = http_date(time.time() - 10 * 86400)


def edge_config(urls, reach=None, **keys):
    return {"zones": {"site": {"hosts": "*", "origin": {"urls": urls, **(reach or {})}, **keys}}}


def text(size, seed=0):
    """Bytes that gzip halves."""
    return bytes(Seeded(size // 2 + 1, seed)).hex().encode()[:size]


def decoded(response):
    zipped = response.headers.get("Content-Encoding") == "gzip"
    return gzip.decompress(response.body) if zipped else response.body


def takes_gzip(request):
    return "gzip" in request.headers.get("Accept-Encoding", "")


def part_of(request, body, most=None):
    """The bytes that are asked for, and their Content-Range, which is None for the whole."""
    asked = re.fullmatch(r"bytes=(\d+)-(\d*)", request.headers.get("Range", ""))
    if not asked:
        return body, None
    first = int(asked[1])
    part = body[first:int(asked[2] or len(body)) + 1][:most]
    return part, f"bytes {first}-{first + len(part) - 1}/{len(body)}"


def asked_spans(header, size):
    """The (start, end) of each range that can be satisfied."""
    spans = [(max(size - int(last), 0), size) if not first else
             (int(first), min(int(last) + 1, size) if last else size)
             for first, last in re.findall(r"(\d*)-(\d*)", header)]
    return [(start, end) for start, end in spans if start < end]


def parts_of(fields, body):
    """(start, end, total or None, bytes) for each part of a 206."""
    def part(label, data):
        match = re.fullmatch(r"bytes (\d+)-(\d+)/(\d+|\*)", label or "")
        assert match, f"a part has the Content-Range {label}"
        return int(match[1]), int(match[2]) + 1, None if match[3] == "*" else int(match[3]), data

    boundary = re.match(r"multipart/byteranges; *boundary=(.+)", fields.get("Content-Type", ""))
    if not boundary:
        return [part(fields.get("Content-Range"), body)]
    _, *sections, end = (b"\r\n" + body).split(b"\r\n--" + boundary[1].encode())
    assert sections and end.startswith(b"--"), "a multipart body lacks its end"
    split = (section.partition(b"\r\n\r\n") for section in sections)
    return [part("".join(re.findall(r"(?i)content-range: ([^\r]*)", head.decode("latin-1"))), data)
            for head, _, data in split]


def refuse(request, status):
    request.respond(status, body=b"no")


def settle(edge):
    edge.wait_for_metric("ringside_fills", equals=0)


def wait_until_stale(edge, target):
    """Waits for the stored response to be two seconds old, without asking the origin."""
    look = {"Cache-Control": "max-stale, only-if-cached"}
    wait_until(lambda: int(edge.get(target, look).headers["Age"]) >= 2, f"{target} to expire")

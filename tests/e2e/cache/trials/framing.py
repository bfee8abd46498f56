"""Puts an answer on the wire, tidily or not, and whole or not."""
import dataclasses
import http.client
import time

from harness import KIB, Headers
from harness.wire import PIECE

# After these heads, the edge must not use the connection again.
DOUBTFUL_HEADS = ("bare-lf", "space-before-colon")


@dataclasses.dataclass
class Answer:
    status: int
    fields: dict
    body: bytes = b""
    framing: str = "length"

    def __post_init__(self):
        self.fields = {name: value for name, value in self.fields.items() if value is not None}

    @property
    def headers(self):
        return Headers(self.fields)


def _head(answer, habit, framing_lines):
    version = "1.0" if habit == "http-1.0" and "chunked" not in str(framing_lines) else "1.1"
    reason = "" if habit == "no-reason" else f" {http.client.responses[answer.status]}"
    extra = {"space-before-colon": ["X-Note : spaced"], "folded": ["X-Note: one", "\ttwo"]}
    lines = [f"HTTP/{version} {answer.status}{reason}", *extra.get(habit, []),
             *(f"{name}: {value}" for name, value in answer.fields.items()), *framing_lines, "", ""]
    before = {"blank-line-first": "\r\n",
              "early-hints": "HTTP/1.1 103 Early Hints\r\nLink: </a.css>; rel=preload\r\n\r\n"}
    return (before.get(habit, "") + ("\n" if habit == "bare-lf" else "\r\n").join(lines)).encode()


def _chunk(data, habit):
    size = {"extensions": b"%x;a=b", "padded-sizes": b"000%X  "}.get(habit, b"%x") % len(data)
    end = b"\n" if habit == "bare-lf" else b"\r\n"
    trailer = b"X-Took: 1\r\n" if habit == "trailers" and not data else b""
    return size + end + data + trailer + end


def send(request, answer, plan, cut_at=None, reset=False):
    """Sends only `cut_at` bytes of the body, if that is given."""
    body, size = memoryview(answer.body), len(answer.body)
    chunked = answer.framing in ("chunked", "growing")
    if answer.status == 304 or answer.framing == "until-close":
        lines = []
    elif chunked:
        lines = ["Transfer-Encoding: chunked"]
    else:
        lengths = {"length-twice": [size, size], "length-list": [f"{size}, {size}"]}
        lines = [f"Content-Length: {length}" for length in lengths.get(plan.heads, [size])]
    says_close = plan.connections == "closed" or answer.framing == "until-close"
    request.raw(_head(answer, plan.heads, lines + ["Connection: close"] * says_close))

    if request.method != "HEAD" and answer.status != 304:
        stop = size if cut_at is None else cut_at
        step = max(size // 5, KIB) if answer.framing == "growing" else PIECE - 1000
        for start in range(0, stop, step):
            piece = body[start:min(start + step, stop)]
            request.raw(_chunk(piece, plan.chunks) if chunked else piece)
            if answer.framing == "growing":
                time.sleep(0.01)
        if cut_at is not None:
            # Without framing, only a reset tells a cut from the end.
            return request.close(reset or answer.framing == "until-close")
        if chunked:
            request.raw(_chunk(b"", plan.chunks))
        if plan.heads == "line-after-body" and answer.framing != "until-close":
            request.raw(b"\r\n")
    if says_close or plan.heads == "http-1.0" or (
            plan.connections == "dropped-when-idle" and request.connection % 2):
        request.close()

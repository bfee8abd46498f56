"""The origin of a trial: its backends, their habits and their faults."""
import contextlib
import email.utils
import re
import threading
import time

from habits.common import asked_spans, http_date
from harness import KIB, MIB, Origin

from . import framing
from .files import DIGESTS, TYPES, USERS, gzip_stream
from .framing import Answer

BACKENDS = 3
EPOCH = 1_600_000_000
# What a visitor can put in X-Trouble or its query to be refused.
REFUSALS = (400, 401, 403, 429, 302)
PASSING_FAULTS = ("502", "503", "504", "hang-up", "reset")
FAULTS = (*PASSING_FAULTS, "500", "nonsense", "half-a-head", "cut", "cut", "cut", "cut-by-reset")
# With these a Content-Length is all that gives the lie away in time.
MISLABELLED = ("whole-labelled-as-part", "one-byte-short", "part-as-200", "no-content-range")


def accepts(headers, coding):
    return bool(re.search(rf"\b{coding}\b(?!;q=0(,|$))", headers.get("Accept-Encoding", "")))


def edition(version, variant):
    return f"{version.number}/{variant}"


class Site:
    """`act` says which faults there are now. `answers` has (request, Answer) by X-Visit."""

    def __init__(self, random, plan, files, record):
        self.plan, self.files, self.record = plan, files, record
        self.act = None
        self.answers = {}
        self._random = random
        self._lock = threading.Lock()
        self._cap = random.choice([100 * KIB + 1, MIB, 2_500_000])
        self._logins, self._doubtful, self._hiccuped = {}, set(), set()
        self._just_failed = False
        self._stack = contextlib.ExitStack()
        self.origins = [self._stack.enter_context(Origin())
                        for _ in range(2 if plan.backends == "listed" else 1)]
        for number, origin in enumerate(self.origins):
            origin.route("/*", lambda request, number=number: self._handle(request, number))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stack.close()

    def _handle(self, request, listed):
        path = request.path.removeprefix(self.plan.path_prefix).encode("latin-1").decode()
        if path.startswith("/ready"):
            return request.respond(200, {"Cache-Control": "no-store"})
        file = self.files[int(path.split("/")[2])]
        visit, connection = request.headers.get("X-Visit"), (listed, request.connection)
        with self._lock:
            balanced = self.plan.backends == "balanced"
            backend = self._random.randrange(BACKENDS) if balanced else listed
            fault, share = self._draw_fault(visit), self._random.random()
        if connection in self._doubtful:
            self.record.fault(path, "a connection was used again after an untidy head")
        if self.plan.heads in framing.DOUBTFUL_HEADS:
            self._doubtful.add(connection)

        answer = self._answer(request, path, file, backend, connection)
        if fault and fault.isdigit():
            answer = Answer(int(fault), {}, b"out of order")
        self.answers.setdefault(visit, []).append((request, answer))
        self.record.origin(path, request, backend, answer, fault)
        if fault in ("hang-up", "reset", "nonsense", "half-a-head"):
            request.raw({"nonsense": b"\x00\x01\r\n\r\n",
                         "half-a-head": b"HTTP/1.1 200 OK\r\nCache-Con"}.get(fault, b""))
            return request.close(reset=fault == "reset")
        cut_at = int(share * len(answer.body)) if fault and fault.startswith("cut") else None
        framing.send(request, answer, self.plan, cut_at, fault == "cut-by-reset")

    def _draw_fault(self, visit):
        """A passing fault strikes once for a visit, and never twice in a row."""
        fault = None
        if self.act.faults == "any" and self._random.random() < 0.25:
            fault = self._random.choice(FAULTS)
        elif (self.act.faults == "passing" and visit not in self._hiccuped and not self._just_failed
              and self._random.random() < (0.7 if visit in self.answers else 0.25)):
            self._hiccuped.add(visit)
            fault = self._random.choice(PASSING_FAULTS)
        self._just_failed = bool(fault)
        return fault

    def _user(self, request, file, connection):
        scheme, _, name = request.headers.get("Authorization", "").partition(" ")
        if scheme in ("NTLM", "Negotiate"):
            self._logins[connection] = name
        if file.audience == "connection":
            return self._logins.get(connection, "guest")
        if file.audience == "bearer":
            return name or "guest"
        return request.headers.get("Cookie", "").removeprefix("login=") or "guest"

    def _answer(self, request, path, file, backend, connection):
        asked, plan = request.headers, self.plan
        user = self._user(request, file, connection)
        if trouble := asked.get("X-Trouble") or request.query.removeprefix("trouble="):
            return Answer(int(trouble), {"Location": "/login" if trouble == "302" else None}, b"no")
        if request.method == "HEAD" and plan.head_method == "refused":
            return Answer(403 if file.number % 2 else 405, {})
        if path == file.name:
            return Answer(301, {
                "Location": f"http://{asked['Host']}{request.path}/" if plan.redirects == "absolute"
                else f"{file.number}/", "Cache-Control": "max-age=60",
                "Content-Encoding": "gzip" if plan.codings == "always-gzip" else None})
        if user == "guest" and file.audience == "unmarked":
            return Answer(403, {}, b"log in")
        if user == "guest" and file.audience in ("bearer", "connection"):
            return Answer(401, {"WWW-Authenticate": "NTLM" if file.audience == "connection"
                                else "Bearer"}, b"log in")

        with file.lock:  # so that no Date is later than a change which the answer lacks
            lags = plan.rollout == "one-backend-lags" and backend == 1 and self.act.changes
            version, now = file.versions[-2:][0 if lags else -1], time.time()
        variant, vary = version.variant(user, asked)
        coding = self._coding(file, asked)
        negotiates = file.is_text and plan.codings not in ("none", "always-gzip")
        fields = {
            "Date": http_date(now), "Cache-Control": file.cache_control, "Age": file.age,
            "Content-Type": TYPES[file.extension], "X-Edition": edition(version, variant),
            "ETag": self._etag(version, variant, coding, backend),
            "Last-Modified": self._date(version, user, backend),
            "Vary": ", ".join(vary + ["Accept-Encoding"] * negotiates) or None,
            "Content-Encoding": "x-gzip" if (coding, file.stream) == ("gzip", "x-gzip") else coding,
            "Accept-Ranges": None if plan.ranges == "ignored" else "bytes",
            "Set-Cookie": f"login={user}" if file.audience == "set-cookie" else None,
        }
        if self._unmodified(asked, fields, file):
            kept = ["Date", "ETag", "Cache-Control", "Vary", "Set-Cookie"]
            bare = plan.conditionals == "bare-304" and file.shared
            return Answer(304, {name: fields[name] for name in kept[:1 if bare else None]})
        whole = version.body(variant, coding)
        if coding and plan.codings == "slice-then-gzip":
            answer = self._select(request, fields, version.body(variant, None), backend)
            if answer.status != 416:
                answer.body, answer.framing = gzip_stream(answer.body, file.stream), "chunked"
        elif coding and plan.codings in ("whole-only", "zstd-too"):
            answer = Answer(200, {**fields, "Accept-Ranges": None}, whole, "chunked")
        else:
            answer = self._select(request, fields, whole, backend)
        if plan.digests != "none" and answer.status != 416:
            of_whole, digest = DIGESTS[plan.digests]
            of_whole |= answer.body is whole
            answer.fields[plan.digests] = (version.digest(variant, coding, plan.digests) if of_whole
                                           else digest(answer.body))
        if request.method == "HEAD" and plan.head_method == "no-length":
            answer.framing = "until-close"
        return answer

    def _coding(self, file, asked):
        habit = self.plan.codings
        if not file.is_text or habit == "none":
            return None
        if habit == "zstd-too" and accepts(asked, "zstd"):
            return "zstd"
        return "gzip" if habit == "always-gzip" or accepts(asked, "gzip") else None

    def _etag(self, version, variant, coding, backend):
        habit, codings = self.plan.etags, self.plan.codings
        tag = edition(version, variant) + (f"/b{backend}" if habit == "per-backend" else "")
        if coding and codings == "suffixed-etag":
            tag += "-gzip"
        if habit == "weak" or (coding and codings in ("whole-only", "zstd-too")):
            return None if habit == "none" else f'W/"{tag}"'
        return {"none": None, "unquoted": tag}.get(habit, f'"{tag}"')

    def _date(self, version, user, backend):
        habit = self.plan.dates
        if habit == "none":
            return None
        if version.file.shared and habit in ("true", "frozen"):
            return http_date(version.modified if habit == "true" else EPOCH)
        # Each user's page has a date of its own, as it has a tag of its own.
        return http_date(EPOCH + 1000 * version.number + (backend if habit == "per-backend" else 0)
                         + (0 if version.file.shared else 10 * USERS.index(user)))

    def _unmodified(self, asked, fields, file):
        etag, date, since = fields["ETag"], fields["Last-Modified"], asked.get("If-Modified-Since")
        if self.plan.conditionals == "ignored":
            return False
        if "If-None-Match" in asked:
            tags = [tag.strip().removeprefix("W/") for tag in asked["If-None-Match"].split(",")]
            return bool(etag) and etag.removeprefix("W/") in tags
        if not since or not date or self.plan.dates == "frozen":
            return False
        moment = email.utils.parsedate_to_datetime
        return moment(date) <= moment(since) if file.audience == "public" else date == since

    def _select(self, request, fields, whole, backend):
        """The whole, or the part that the habit makes of the Range."""
        asked, plan, size = request.headers, self.plan, len(whole)
        habit, header, condition = plan.ranges, asked.get("Range", ""), asked.get("If-Range")
        matches = plan.if_range == "ignored" or not condition or (
            plan.if_range == "honoured" and not condition.startswith("W/")
            and condition in (fields["ETag"], fields["Last-Modified"]))
        if (not header or "," in header or not matches or request.method == "HEAD" or not size
                or habit == "ignored" or (habit == "ignored-by-one-backend" and backend == 1)):
            return Answer(200, fields, whole, plan.framing.removesuffix("-200"))

        spans = asked_spans(header, size)
        last = re.fullmatch(r"bytes=\d+-(\d+)", header)
        overlong = last and int(last[1]) >= size
        if not spans or (overlong and habit == "overlong-refused"):
            return Answer(416, {"Date": fields["Date"], "Content-Range": f"bytes */{size}"})
        start, end = spans[0]
        start, end = {"shortened": (start, min(end, start + self._cap)),
                      "widened": (start - start % 300_000, min(end + 1000, size)),
                      "whole-as-206": (0, size),
                      "always-from-zero": (0, end)}.get(habit, (start, end))
        label = (f"bytes {start}-{last[1] if overlong and habit == 'unclamped' else end - 1}"
                 f"/{'*' if habit == 'no-total' else size}")
        fields = {**fields, "Content-Range": None if habit == "no-content-range" else label}
        if condition and plan.fields_206 != "all" and habit != "part-as-200":
            fields.update({"Content-Type": None, "Content-Encoding": None, "Last-Modified": None})
            if plan.fields_206 == "no-validators":
                fields["ETag"] = None
        body = {"whole-labelled-as-part": whole,
                "one-byte-short": whole[start:end - 1]}.get(habit, whole[start:end])
        streamed = plan.framing in ("chunked", "until-close") and habit not in MISLABELLED
        self.record.count(f"ranges={habit} at work")
        return Answer(200 if habit == "part-as-200" else 206, fields, body,
                      plan.framing if streamed else "length")

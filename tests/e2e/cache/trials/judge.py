"""The invariants. Each finished visit is held against every version that its user may see."""
import email.utils
import gzip
import re
import urllib.parse
import zlib

from habits.common import asked_spans, parts_of
from harness.brotli import unbrotli

from .files import DIGESTS
from .server import accepts, edition

FAILURES = (500, 502, 503, 504)


def require(condition, complaint):
    if not condition:
        raise AssertionError(complaint)


def coding_of(fields):
    return fields.get("Content-Encoding", "").removeprefix("x-") or None


def is_for_one(visit):
    """Whether the response may not be stored for others."""
    file, asked = visit.file, visit.headers
    return (not file.shared or file.cache_control == "no-store" or "Authorization" in asked
            or ("Cookie" in asked and file.cache_control in (None, "no-cache")))


def inflate(data):
    try:
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error):
        return None


class Judge:
    def __init__(self, site):
        self.site, self.plan, self.record = site, site.plan, site.record

    def __call__(self, visit):
        self.record.answered(visit)
        try:
            self.record.count(self._verdict(visit))
        except AssertionError as wrong:
            self.record.fault(visit.path, f"#{visit.number}: {wrong}")
        self.record.count(f"visits by {visit.protocol}")
        self.record.count("bytes", len(visit.body))
        if "; hit" in visit.fields.get("Cache-Status", ""):
            self.record.count("hits")

    def settled_date(self, visit):
        """Its Last-Modified, if that names one version and so may be sent back."""
        date, moment = visit.fields.get("Last-Modified"), email.utils.parsedate_to_datetime
        if self.plan.dates == "true":
            # The edge may have refreshed Date since, so only an old date is known to be settled.
            return date if date and (moment(visit.fields["Date"]) - moment(date)).days else None
        return None if self.plan.dates == "frozen" else date

    def _verdict(self, visit):
        """What to count it as."""
        act = self.site.act
        require(visit.ending != "hung", "no progress")
        if visit.status is None:
            require(act.faults == "any" or visit.trouble or act.changes or self._has_changed(visit),
                    "closed without a response")
            return "cut"
        if visit.status in FAILURES:
            require(act.faults, f"{visit.status} from a sound origin")
            return "failed"
        if visit.status == visit.trouble or self._is_refused(visit):
            return "refused"
        if visit.path == visit.file.name:
            location = urllib.parse.urljoin(visit.path, visit.fields.get("Location", ""))
            require(visit.status == 301 and visit.ending != "cut" and re.fullmatch(
                rf"(https?://localhost(:\d+)?)?{visit.path}/", location), "a wrong redirect")
            return "redirected"
        require(visit.status in (200, 206, 304, 416), f"an unprovoked {visit.status}")
        if visit.ending == "cut":
            require(act.faults == "any" or act.changes or visit.trouble or self.is_outdated(visit)
                    or self._may_lack_proof(visit),
                    "cut, though the origin could have supplied the rest")
        try:
            return self._check_content(visit)
        except AssertionError:
            if not self._is_origins_own(visit):
                raise
            return "passed on as the origin sent it"

    def _may_lack_proof(self, visit):
        """The limits in docs/caching.md: what was sent is gone, or a copy for one will not do."""
        by_date = self.plan.validate_by == "date" and "Last-Modified" in visit.fields
        differs = self.plan.dates == "per-backend" or (
            self.plan.etags == "per-backend" and not by_date)
        overwrites = self.plan.store in ("8M", "24M")
        gzipped = visit.file.is_text and self.plan.compress == "true"
        several = "," in visit.headers.get("Range", "")
        excused = (differs and overwrites) or (is_for_one(visit) and (
            (overwrites and (gzipped or several)) or (differs and several)))
        excused &= visit.file.shared and visit.file.cache_control != "no-store"
        self.record.count("cuts within the documented limits", excused)
        return excused

    def _has_changed(self, visit):
        return len(visit.file.versions) > 1 and not self._must_be_current(visit)

    def is_outdated(self, visit):
        """Whether it began with a version that the origin no longer has."""
        if "X-Edition" not in visit.fields:
            return self._has_changed(visit)
        return int(visit.fields["X-Edition"].split("/")[0]) < len(visit.file.versions) - 1

    def _is_refused(self, visit):
        if visit.method == "HEAD" and self.plan.head_method == "refused":
            if visit.status in (403, 405):
                return True
        refusal = {"unmarked": 403, "bearer": 401, "connection": 401}.get(visit.file.audience)
        return visit.user == "guest" and visit.status == refusal

    def _is_origins_own(self, visit):
        """Whether the origin gave these very bytes to this very request, for it alone."""
        file, asked = visit.file, visit.headers
        return is_for_one(visit) and "Range" in asked and any(
            request.headers.get("Range") == asked["Range"] and answer.status == visit.status
            and (file.shared or answer.status == 416
                 or answer.fields.get("X-Edition", "").endswith(visit.user))
            and answer.fields.get("Content-Range") == visit.fields.get("Content-Range")
            and answer.body[:None if visit.ending == "whole" else len(visit.body)] == visit.body
            for request, answer in self.site.answers.get(str(visit.number), []))

    def _must_be_current(self, visit):
        act, directives = self.site.act, visit.file.cache_control or ""
        revalidated = self.plan.ttl == "none" and directives in ("no-cache", "max-age=0")
        return not (act.faults or act.changes or visit.trouble) and (
            visit.headers.get("Cache-Control") == "no-cache" or revalidated
            or directives == "no-store" or "private" in directives)

    def _candidates(self, visit):
        """The (version, variant) pairs that this visit may be given, newest first."""
        file, users = visit.file, [visit.user]
        if file.audience == "cookie" and self.plan.ttl != "none":
            users.append("guest")  # The rule makes the guests' page everyone's.
        if file.audience in ("unmarked", "bearer", "connection") and visit.user == "guest":
            users = []
        versions = file.versions[-1:] if self._must_be_current(visit) else file.versions[::-1]
        return [(version, version.variant(user, visit.headers)[0])
                for version in versions for user in users]

    def _check_content(self, visit):
        fields, candidates = visit.fields, self._candidates(visit)
        editions = {edition(*candidate): candidate for candidate in candidates}
        require(fields.get("Set-Cookie") in (None, f"login={visit.user}"), "another's cookie")
        if visit.status == 304:
            require({"If-None-Match", "If-Modified-Since"} & set(visit.headers), "an unasked 304")
            require(visit.known.fields["X-Edition"] in editions, "a 304 for an outdated version")
            return "not modified"
        if visit.status == 416:
            return self._check_416(visit, candidates)

        named = editions.get(fields.get("X-Edition"))
        require(named, f"the head is that of {fields.get('X-Edition')}, not of {list(editions)}")
        coding = coding_of(fields)
        self._check_coding(visit, coding)
        if visit.method == "HEAD":
            return self._check_head(visit, named, coding)
        if visit.status == 200:
            require("Content-Range" not in fields, "a 200 with a Content-Range")
            self._check_range_was_not_due(visit)
        version, variant = named
        followers = [other for other in candidates if other != named and other[1] == variant
                     and self._may_follow(visit, version, other[0])]
        check = self._check_whole if visit.status == 200 else self._check_parts
        try:
            return check(visit, version.body(variant, coding), version.body(variant, None))
        except AssertionError:
            for other, _ in followers:
                if self._went_on(visit, check, version.body(variant, coding),
                                 other.body(variant, coding), other.body(variant, None)):
                    return "went on with an equal start"
            raise

    def _may_follow(self, visit, version, other):
        """A download may go on with a version that began the same, unless it breaks a length."""
        untold = ("Content-Length" not in visit.fields
                  or visit.fields.get("Content-Range", "").endswith("/*"))
        offered = other.number > version.number or self.plan.rollout != "at-once"
        return other.size == version.size or (untold and offered)

    def _went_on(self, visit, check, begun, coded, plain):
        start = re.match(r"bytes (\d+)", visit.fields.get("Content-Range", "bytes 0"))
        start = int(start[1]) if start else 0
        try:
            check(visit, coded, plain)
        except AssertionError:
            return False
        return begun[start:start + 8] == coded[start:start + 8]

    def _check_coding(self, visit, coding):
        # An origin that ignores Accept-Encoding is corrected only in what the cache keeps.
        status = visit.fields.get("Cache-Status", "")
        passed_on = "fwd=" in status and "ttl=" not in status or is_for_one(visit)
        untouched = (self.plan.compress == "false" or passed_on
                     or "no-transform" in str(visit.file.cache_control))
        if visit.file.is_text and self.plan.codings == "always-gzip" and untouched:
            require(coding == "gzip" or self.plan.compress == "true", "the body was decoded")
        elif coding:
            require(accepts(visit.headers, coding), f"{coding}, which the client does not take")

    def _check_range_was_not_due(self, visit):
        """A plain origin's single ranges must work, whichever coding was fetched first."""
        plan, header = self.plan, visit.headers.get("Range", ",")
        require("," in header or "If-Range" in visit.headers or accepts(visit.headers, "gzip")
                or plan.ranges != "honest" or plan.framing != "length" or not visit.body
                or plan.codings == "always-gzip" or self.site.act.faults, "the range was ignored")

    def _check_416(self, visit, candidates):
        require("Range" in visit.headers, "an unasked 416")
        codings = [None, *(coding for coding in ("gzip", "zstd") if visit.file.is_text and (
            accepts(visit.headers, coding) or self.plan.codings == "always-gzip"))]
        sizes = (len(version.body(variant, coding))
                 for coding in codings for version, variant in candidates)
        require(any(not asked_spans(visit.headers["Range"], size)
                    and visit.fields.get("Content-Range") in (None, f"bytes */{size}")
                    for size in sizes), "a 416 that fits no version")
        return "unsatisfiable"

    def _check_head(self, visit, named, coding):
        require(visit.status == 200 and not visit.body, "a HEAD got a part or a body")
        coded = named[0].body(named[1], coding)
        length = visit.fields.get("Content-Length")
        # The length of the edge's own gzip or brotli is not known here.
        if coding not in ("gzip", "br") or self.plan.compress == "false":
            require(length in (None, str(len(coded))), f"a length other than {len(coded)}")
        self._check_digests(visit, coded, coded)
        return "heads"

    def _check_brotli(self, visit, plain):
        """No origin here sends it, so it is the edge's own."""
        decoded, has_ended = unbrotli(visit.body, len(plain) + 1)
        require(self.plan.compress == "true", "brotli, though compression is off")
        require(decoded is not None and plain.startswith(decoded), "brotli of other bytes")
        if visit.ending != "whole":
            return visit.ending
        require(has_ended and decoded == plain, "brotli that is cut short")
        require(visit.fields["Content-Length"] == str(len(visit.body)), "a wrong length")
        self._check_digests(visit, visit.body, visit.body)
        return "whole, recoded"

    def _check_whole(self, visit, coded, plain):
        if coding_of(visit.fields) == "br":
            return self._check_brotli(visit, plain)
        body, ours = visit.body, coding_of(visit.fields) == "gzip" and self.plan.compress == "true"
        if visit.ending != "whole":
            require(coded.startswith(body) or (ours and self._inflates_to_start(body, plain)),
                    "what came before the end is not the start of its version")
            return visit.ending
        require(body == coded or (ours and inflate(body) == plain),
                f"the body is not its version's: {self._difference(body, coded)}")
        require(visit.fields.get("Content-Length") in (None, str(len(body))), "a wrong length")
        self._check_digests(visit, body, body)
        return "whole, coded" if coding_of(visit.fields) else "whole"

    def _check_parts(self, visit, coded, plain):
        require("Range" in visit.headers, "an unasked 206")
        if "If-Range" in visit.headers:
            require(not visit.headers["If-Range"].startswith("W/"), "a 206 on a weak validator")
            known, version = visit.known.fields["X-Edition"], visit.fields["X-Edition"]
            require(known == version, f"a part of {version} for one who holds {known}")
        whole = visit.ending == "whole"
        if not whole and "Content-Range" not in visit.fields:
            return visit.ending
        parts = parts_of(visit.fields, visit.body)
        if self.plan.framing != "length" and "Content-Length" not in visit.fields:
            # A range of what is still growing may name an end that never comes (RFC 8673).
            parts = [(start, end if total else min(end, len(coded)), total, data)
                     for start, end, total, data in parts]
        for start, end, total, data in parts:
            require(total in (None, len(coded)) and start < end <= len(coded),
                    f"the range does not fit the {len(coded)} bytes of its version")
            expected = coded[start:end if whole else start + len(data)]
            require(data == expected,
                    f"a part is not its version's: {self._difference(data, expected)}")
        asked = asked_spans(visit.headers["Range"], len(coded))
        require(asked, "a 206 for a range past the end")
        for start, end in asked:
            # The origin's right to send less than was asked is the edge's too.
            enough = start + 1 if self.plan.ranges == "shortened" else end
            require(any(part[0] <= start and enough <= part[1] for part in parts),
                    f"bytes {start}-{end - 1} are missing")
        if len(asked) == 1:
            require(start == parts[0][0] and parts[0][1] <= end, "more than was asked")
        if not whole:
            return visit.ending
        self._check_digests(visit, visit.body, coded)
        return "multipart" if len(parts) > 1 else "part"

    def _check_digests(self, visit, sent, representation):
        for name, (of_whole, digest) in DIGESTS.items():
            if name in visit.fields:
                require(visit.fields[name] == digest(representation if of_whole else sent),
                        f"{name} describes other bytes")
                self.record.count("digests")

    @staticmethod
    def _inflates_to_start(data, plain):
        try:
            return plain.startswith(zlib.decompressobj(31).decompress(data))
        except zlib.error:
            return False

    @staticmethod
    def _difference(got, expected):
        block = next((at for at in range(0, len(got), 4096)
                      if got[at:at + 4096] != expected[at:at + 4096]), len(got))
        return f"{len(got)} bytes for {len(expected)}, alike up to about {block}"

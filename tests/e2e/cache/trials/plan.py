"""What a seed decides once: the origin's habits and the edge's settings."""
import types

from habits.common import edge_config

# The first value of each is the plain one, and is drawn as often as the number says.
CHOICES = {
    "ranges": (0.15, [
        "honest", "ignored", "ignored-by-one-backend", "shortened", "widened", "whole-as-206",
        "unclamped", "overlong-refused", "no-total", "part-as-200", "no-content-range",
        "whole-labelled-as-part", "one-byte-short", "always-from-zero"]),
    "if_range": (0.75, ["honoured", "ignored", "never-matches"]),
    "fields_206": (0.6, ["all", "required", "no-validators"]),
    "etags": (0.3, ["strong", "weak", "none", "per-backend", "unquoted"]),
    "dates": (0.2, ["past", "true", "none", "per-backend", "frozen"]),
    "conditionals": (0.7, ["honoured", "ignored", "bare-304"]),
    "codings": (0.25, [
        "none", "whole-only", "suffixed-etag", "same-etag", "slice-then-gzip", "always-gzip",
        "zstd-too"]),
    "gzip_stream": (0.6, ["tidy", "padded", "two-members", "no-trailer", "x-gzip"]),
    "digests": (0.4, [
        "none", "Content-Digest", "Repr-Digest", "Digest", "Content-MD5", "x-amz-checksum-sha256",
        "x-amz-checksum-crc32"]),
    "framing": (0.5, ["length", "chunked-200", "chunked", "until-close", "growing"]),
    "chunks": (0.4, ["tidy", "extensions", "padded-sizes", "bare-lf", "trailers"]),
    "heads": (0.5, [
        "tidy", "bare-lf", "length-twice", "length-list", "no-reason", "space-before-colon",
        "folded", "http-1.0", "blank-line-first", "early-hints", "line-after-body"]),
    "head_method": (0.7, ["honest", "refused", "no-length"]),
    "connections": (0.7, ["kept", "closed", "dropped-when-idle"]),
    "backends": (0.4, ["one", "balanced", "listed"]),
    "rollout": (0.7, ["at-once", "one-backend-lags"]),
    "names": (0.6, ["ascii", "escaped", "raw-utf8"]),
    "redirects": (0.5, ["relative", "absolute"]),
    "prefix": (0.7, ["none", "/mirror"]),
    "store": (0.5, ["512M", "8M", "24M", "2G"]),
    "workers": (0.6, ["2", "1", "3"]),
    "compress": (0.7, ["true", "false"]),
    "ttl": (0.75, ["none", "1h", "1s"]),
    "validate_by": (0.8, ["etag", "date"]),
    "fill_memory": (0.85, ["default", "8M"]),
    "restart": (0.8, ["never", "after-the-storm"]),
}
PLAIN = {name: values[0] for name, (_, values) in CHOICES.items()}


class Plan(types.SimpleNamespace):
    """An attribute for each of CHOICES."""

    @classmethod
    def draw(cls, random, overrides):
        plan = cls(**{name: values[0] if random.random() < plain else random.choice(values[1:])
                      for name, (plain, values) in CHOICES.items()})
        vars(plan).update(overrides)
        plan._make_possible()
        return plan

    def _make_possible(self):
        """Takes out the mixes in which nothing shows that bytes have changed."""
        if self.dates == "frozen" and (self.etags in ("none", "weak", "unquoted")
                                       or self.validate_by == "date"):
            self.dates = "past"
        if self.fields_206 == "no-validators" and self.if_range == "ignored":
            self.fields_206 = "required"
        # Only Content-Encoding tells these representations apart.
        if self.codings in ("same-etag", "slice-then-gzip"):
            self.fields_206 = "all"
        # A late backend would make a date look settled under which a file changed twice.
        if self.dates == "true":
            self.rollout = "at-once"
        if self.backends == "one" and "backend" in f"{self.etags} {self.dates} {self.ranges}":
            self.backends = "balanced"

    def unusual(self):
        return [f"{name}={value}" for name, value in vars(self).items() if value != PLAIN[name]]

    @property
    def path_prefix(self):
        return "" if self.prefix == "none" else self.prefix

    def config(self, origins):
        keys = {"compress": self.compress, "cache_key": {"query": "none"}}
        if self.validate_by != "etag":
            keys["validate_by"] = self.validate_by
        if self.ttl != "none":
            # A rule is the operator's word that what says nothing of itself is for everyone.
            keys["ttl"] = [{"paths": ["/public/*", "/varied/*", "/cookie/*", "/bearer/*",
                                      "/connection/*"], "ttl": self.ttl}]
        config = edge_config([origin.url + self.path_prefix for origin in origins],
                             {"host": "origin"}, **keys)
        if self.fill_memory != "default":
            config["fill_memory"] = self.fill_memory
        return config

# Tests of http-cache-tests 0.4.5 that Ringside fails on purpose. The run fails if one passes.

# ---- Required ----

- reason: >
    Follows a draft, in which an invalid Age made a response stale. RFC 9111, section 5.1 says to
    ignore the field.
  tests:
    - age-parse-nonnumeric
    - age-parse-negative
    - age-parse-float
    - age-parse-parameter
    - age-parse-numeric-parameter

- reason: >
    Follows a draft, in which a repeated Age made a response stale. RFC 9111, section 5.1 says to
    use the first member.
  tests:
    - age-parse-prefix-twoline
    - age-parse-dup-0
    - age-parse-dup-0-twoline
    - age-parse-dup-old

- reason: >
    The origin hangs up, and the test then demands a 200 that came from that origin, which no cache
    can give. RFC 9111, sections 4.2.4 and 5.2.2 call for an error instead of the stale response;
    test_directives.py checks that.
  tests:
    - stale-close-must-revalidate
    - stale-close-proxy-revalidate
    - stale-close-no-cache
    - stale-close-s-maxage=2

- reason: Would replay one client's cookie to another.
  tests:
    - headers-store-Set-Cookie
    - 304-etag-update-response-Set-Cookie

# ---- Optimal ----

- reason: Would replay one client's cookie to another.
  tests:
    - other-set-cookie

- reason: >
    Ringside asks the origin for whole chunks and keeps no other partial responses. The origin of
    these tests answers every range with the same five bytes.
  tests:
    - partial-store-partial-reuse-partial
    - partial-store-partial-reuse-partial-byterange
    - partial-store-partial-reuse-partial-absent
    - partial-store-partial-reuse-partial-suffix
    - partial-store-partial-complete

- reason: >
    Wants a 304 for an If-Modified-Since that is earlier than the Date of a response without
    Last-Modified. By RFC 9111, section 4.3.2 that response counts as modified.
  tests:
    - conditional-lm-fresh-no-lm

- reason: >
    Wants the cache to negotiate the language itself. Variants are found by a hash of the request's
    normalised fields, which keeps lookups constant in time.
  tests:
    - vary-normalise-lang-select

/* The directives of Cache-Control, CDN-Cache-Control and Surrogate-Control. Pure functions. */
#pragma once

#include "http/fields.h"

/* What any greater number of seconds becomes (RFC 9111, section 1.2.2). */
#define DIRECTIVES_MAX_SECONDS ((uint32_t)1 << 31)

/* Each with its name and whether it takes a number of seconds. */
#define DIRECTIVES(X)                                             \
	X(MAX_AGE, "max-age", true)                               \
	X(S_MAXAGE, "s-maxage", true)                             \
	X(MAX_STALE, "max-stale", true)                           \
	X(MIN_FRESH, "min-fresh", true)                           \
	X(STALE_WHILE_REVALIDATE, "stale-while-revalidate", true) \
	X(STALE_IF_ERROR, "stale-if-error", true)                 \
	X(NO_CACHE, "no-cache", false)                            \
	X(NO_STORE, "no-store", false)                            \
	X(NO_TRANSFORM, "no-transform", false)                    \
	X(PUBLIC, "public", false)                                \
	X(PRIVATE, "private", false)                              \
	X(MUST_REVALIDATE, "must-revalidate", false)              \
	X(PROXY_REVALIDATE, "proxy-revalidate", false)            \
	X(MUST_UNDERSTAND, "must-understand", false)              \
	X(IMMUTABLE, "immutable", false)                          \
	X(ONLY_IF_CACHED, "only-if-cached", false)

enum directive {
#define X(id, name, timed) DIRECTIVE_##id,
	DIRECTIVES(X)
#undef X
	DIRECTIVE_COUNT
};

struct directives {
	uint32_t present; /* a bit for each */
	uint32_t seconds[DIRECTIVE_COUNT]; /* 0 if absent or malformed */
	bool targeted; /* they were addressed to this kind of cache, so Expires does not count */
};

static inline bool directives_have(const struct directives *directives, enum directive directive)
{
	return directives->present >> directive & 1;
}

/* False unless it is all digits. */
bool directives_parse_seconds(struct slice text, uint32_t *seconds);

/* Cache-Control alone. Of a repeated directive the first counts; lists of fields are ignored. */
void directives_parse(const struct http_fields *fields, struct directives *directives);

/*
 * Those that govern a response here, from the first that applies of: Surrogate-Control addressed
 * to "ringside", CDN-Cache-Control, Surrogate-Control addressed to nobody, and Cache-Control.
 */
void directives_select(const struct http_fields *response, struct directives *directives);

/* Whether Cache-Control or the governing field says no-transform. */
bool directives_forbid_transform(const struct http_fields *response);

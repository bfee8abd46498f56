/*
 * Whether a response may be stored, and when it may be reused: RFC 9111 for a shared cache, with
 * RFC 5861, RFC 9213 and Surrogate-Control. Pure functions; times are wall-clock.
 */
#pragma once

#include "http/message.h"

#define FRESHNESS_NO_OVERRIDE (-1)

/* What the operator chose for this response, and what the cache knows of it. */
struct freshness_policy {
	int64_t ttl_override_s; /* replaces the lifetime and no-cache, but no other objection */
	int64_t negative_ttl_s; /* for a 404 or 410 that gives no lifetime */
	int64_t grace_s; /* how long a stale response may stand in for an unreachable origin */
	uint32_t live_segment_s; /* 0 unless it lies among the segments of a running stream */
	bool from_peer; /* it comes from a cache that has already counted some of the override */
	int64_t while_revalidate_s, if_error_s; /* for a response that gives neither itself */
	bool is_forced; /* a success is stored whatever its directives say */
};

/* Each with its token for Cache-Status and its explanation for operators. */
#define FRESHNESS_VERDICTS(X)                                                                  \
	X(STORABLE, "storable", "the response may be stored")                                  \
	X(METHOD, "method", "responses to this method are not stored")                         \
	X(STATUS, "status",                                                                    \
	  "this status is not stored, or needs a lifetime or, for 206, a strong validator")    \
	X(REQUEST_NO_STORE, "request-no-store", "the request said no-store")                   \
	X(AUTHORIZATION, "authorization",                                                      \
	  "the request had Authorization and the response was not marked public")              \
	X(NO_STORE, "no-store", "the response said no-store")                                  \
	X(PRIVATE, "private", "the response said private")                                     \
	X(SET_COOKIE, "set-cookie", "the response had Set-Cookie; a zone may strip it")        \
	X(VARY_STAR, "vary-star",                                                              \
	  "the response varied on *, on the client's address, or on a malformed or long list") \
	X(NO_LIFETIME, "no-lifetime", "the response had neither a lifetime nor a validator")   \
	X(COOKIE, "cookie", "the request had a cookie and the response gave no lifetime")      \
	X(EVENT_STREAM, "event-stream", "the response was a stream of events")

enum freshness_verdict {
#define X(id, token, explanation) FRESHNESS_##id,
	FRESHNESS_VERDICTS(X)
#undef X
};

const char *freshness_verdict_token(enum freshness_verdict verdict);
const char *freshness_verdict_explanation(enum freshness_verdict verdict);

/* Stored with a response, so the meaning of each member is part of the disk format. */
struct freshness {
	int64_t born_ms; /* when its age was zero */
	uint32_t lifetime_s; /* 0: validate before each use */
	uint32_t while_revalidate_s; /* past the lifetime; 0 if stale use is forbidden */
	uint32_t if_error_s; /* past the lifetime, when the origin answers 500 */
	uint32_t if_unreachable_s; /* past the lifetime, for no answer, or 502, 503 or 504 */
	bool must_revalidate; /* not even a client's max-stale allows stale use */
	bool immutable;
};

/*
 * Judges a response, which has a Date, to a request sent at `sent_ms`. A 206 is judged as a 200,
 * and HEAD as GET. A POST is storable only as RFC 9110, section 9.3.3 allows. `freshness` is set
 * if the verdict is FRESHNESS_STORABLE.
 */
enum freshness_verdict freshness_judge(const struct http_request *request,
				       const struct http_response *response,
				       const struct freshness_policy *policy, int64_t sent_ms,
				       int64_t received_ms, struct freshness *freshness);

/* Whether the response itself says how long it is fresh. */
bool freshness_is_explicit(const struct http_fields *response);

/* A request's Cache-Control and Pragma. Zeroed, it asks for nothing. */
struct freshness_demand {
	bool no_cache, no_store, no_transform, only_if_cached;
	bool has_max_age, has_max_stale, has_if_error;
	uint32_t max_age_s, max_stale_s, min_fresh_s, if_error_s;
};

void freshness_parse_demand(const struct http_fields *request, struct freshness_demand *demand);

enum freshness_use {
	FRESHNESS_USE_FRESH,
	FRESHNESS_USE_STALE, /* serve it, and revalidate in the background */
	FRESHNESS_VALIDATE_STALE,
	FRESHNESS_VALIDATE_DEMANDED, /* it is fresh, but not enough for this client */
};

enum freshness_use freshness_decide(const struct freshness *freshness,
				    const struct freshness_demand *demand, int64_t now_ms);

/* Whether it may stand in after the origin gave `status`, or 0 for no answer. */
bool freshness_covers_failure(const struct freshness *freshness,
			      const struct freshness_demand *demand, unsigned status,
			      int64_t now_ms);

/*
 * Whether a hit with this uniform random number should start a refresh ahead of expiry. Never
 * before the last tenth of the lifetime, nor for lifetimes under 10 s; rare enough per hit that
 * only hot objects are likely to.
 */
bool freshness_refresh_early(const struct freshness *freshness, int64_t now_ms, uint32_t random);

/* Never negative. */
int64_t freshness_age_s(const struct freshness *freshness, int64_t now_ms);

/* Negative once stale. */
int64_t freshness_ttl_s(const struct freshness *freshness, int64_t now_ms);

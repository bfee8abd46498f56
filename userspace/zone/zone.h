/*
 * A zone, and what it does to requests and responses. A zone belongs to its configuration and
 * never changes. Any thread may call these; an arena's overflow reports a lack of memory.
 *
 * A client's request meets them in this order: zone_admit(); zone_key_target(); if the origin is
 * asked, zone_forward(), s3_sign(), zone_adjust() and zone_choose_tier(); and for every response,
 * local ones too, zone_deliver() and pacer_start().
 */
#pragma once

#include "config/types.h"
#include "config/units.h"
#include "http/exchange.h"
#include "net/cidr.h"

struct zone_origin {
	struct string_list urls;
	const char *host, *ca_file;
	int64_t connect_timeout_ms, progress_timeout_ms; /* 0 for the client's default */
	unsigned max_connections; /* likewise */
	bool rewrite_locations;
};

struct zone_limits {
	struct rate request_rate; /* a count of 0 for no limit */
	unsigned request_burst;
	uint64_t bandwidth_bytes_per_s, bandwidth_after_bytes;
};

enum zone_query_rule {
	ZONE_QUERY_ALL,
	ZONE_QUERY_NONE,
};

struct zone_key_rule {
	enum zone_query_rule query;
	struct slice_list parameters;
	bool sort;
};

struct zone_cookies {
	bool strip_request, strip_response;
	struct slice_list paths, keep;
};

struct zone_header_rules {
	struct slice_list remove;
	LIST_OF(struct http_field) set, add;
};

struct status_range {
	unsigned first, last;
};

struct ttl_rule {
	struct slice_list paths;
	LIST_OF(struct status_range) statuses;
	int64_t ttl_ms;
};

/* A maximum of 0 is no condition. */
struct placement_rule {
	struct slice_list paths, types;
	uint64_t min_bytes, max_bytes;
	int64_t min_age_ms, max_age_ms;
	enum tier tier;
};

/* What tells two versions of a file apart. */
enum zone_validator {
	ZONE_BY_ETAG,
	ZONE_BY_DATE,
};

/* What a member of a cluster does with a request whose slot another node owns. */
enum zone_sharding {
	ZONE_RELAY,
	ZONE_LOCAL,
	ZONE_REDIRECT,
};

struct zone {
	struct slice name; /* a NUL follows it */
	unsigned line;
	size_t index; /* in its configuration's list */
	struct slice_list hosts; /* in lower case: "example.com", "*.example.com" or "*" */
	struct zone_origin origin;
	struct s3_bucket *s3; /* if set, s3_sign() must see each request to the origin */
	struct certificate_list certificates;
	bool compress, ignore_client_cache_control;
	enum zone_validator validate_by;
	enum zone_sharding sharding;
	unsigned replicas;

	struct zone_key_rule cache_key;
	LIST_OF(struct ttl_rule) ttl;
	int64_t negative_ttl_ms, grace_ms;
	LIST_OF(struct placement_rule) placement;
	struct zone_header_rules request_headers, response_headers;
	struct cors *cors;
	struct zone_cookies cookies;
	bool https_redirect;
	unsigned https_port;
	struct cidr_list purge_from;
	LIST_OF(struct access_rule) access;
	struct zone_limits limits;

	/* What follows from `access` and `s3`. */
	bool strict_paths, has_tokens, has_path_tokens;
	struct slice_list token_parameters, token_cookies;
};

enum zone_verdict {
	ZONE_SERVE,
	ZONE_PURGE, /* the PURGE method, from an address that may use it */
	ZONE_ANSWER, /* a refusal, a redirect or a preflight: send the answer */
};

struct zone_answer {
	struct http_response response; /* the status and fields; no length, no Cache-Status */
	const char *detail; /* a static token for Cache-Status and logs */
	const char *text; /* a static sentence for the body; NULL with status 204 */
};

/*
 * Decides on a client's request, and sets `answer` for ZONE_ANSWER. Whatever the verdict, the
 * request is left without tokens, so it is fit for the log; to be served, it also has a normalised
 * path and has lost the fields and cookies that the zone removes.
 */
enum zone_verdict zone_admit(const struct zone *zone, struct http_exchange *exchange,
			     struct zone_answer *answer);

/*
 * What zone_admit() would make of a target, without checking access: for an operator's purge,
 * explain, warm or put. False if a client would get 400 for that path.
 */
bool zone_clean_target(const struct zone *zone, struct slice *target, struct arena *arena);

/* A cleaned target as the key rule reduces it. */
struct slice zone_key_target(const struct zone *zone, struct slice target, struct arena *arena);

/* Applies the request header rules, after all other changes. The fields borrow from the zone. */
void zone_forward(const struct zone *zone, struct http_request *outgoing);

struct zone_lifetimes {
	int64_t ttl_override_s; /* -1 for none */
	int64_t negative_ttl_s, grace_s;
};

/* Edits a response from the origin before it is judged and stored. */
struct zone_lifetimes zone_adjust(const struct zone *zone, const struct http_request *request,
				  struct http_response *response);

/* `response->content_length` is that of the whole object, if it is known. */
enum tier zone_choose_tier(const struct zone *zone, const struct http_request *request,
			   const struct http_response *response);

/* Applies CORS and the response header rules on the way to a client. */
void zone_deliver(const struct zone *zone, const struct http_request *request,
		  struct http_response *response);

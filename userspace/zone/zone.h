/*
 * A zone, and what it does to requests and responses. A zone belongs to its configuration and
 * never changes. Any thread may call these; an arena's overflow reports a lack of memory.
 *
 * A client's request meets them in this order: zone_admit(), which may choose a route, whose own
 * zone then stands in for this one; zone_key_target() and zone_key_extra(); if the origin is
 * asked, zone_forward(), s3_sign(), zone_adjust() and zone_choose_tier(); and for every response,
 * local ones too, zone_deliver() and pacer_start().
 */
#pragma once

#include "config/types.h"
#include "config/units.h"
#include "http/exchange.h"
#include "net/cidr.h"
#include "zone/origin/origin.h"
#include "zone/variables.h"

struct zone_limits {
	struct rate request_rate; /* a count of 0 for no limit */
	unsigned request_burst;
	uint64_t bandwidth_bytes_per_s, bandwidth_after_bytes;
};

#define ZONE_MAX_PREFETCH_SEGMENTS 16

struct zone_prefetch {
	unsigned segments; /* 0 for none */
	struct rate rate;
};

enum zone_query_rule {
	ZONE_QUERY_ALL,
	ZONE_QUERY_NONE,
};

struct zone_key_rule {
	enum zone_query_rule query;
	struct slice_list parameters, ignore;
	bool sort;
	struct slice_list cookies, headers; /* through key_fold_name() */
	bool has_host, has_scheme;
};

struct zone_cookies {
	bool strip_request, strip_response, strip_public;
	struct slice_list paths, keep;
};

struct header_rule {
	struct slice name;
	enum http_field_id id;
	struct template value;
};

struct zone_header_rules {
	struct slice_list remove;
	LIST_OF(struct header_rule) set, add;
	unsigned variables; /* that the values use, as in struct template */
};

bool status_list_has(const struct status_list *statuses, unsigned status);

/* For a response that says nothing of stale use itself; 0 for none. */
struct zone_stale {
	int64_t while_revalidate_ms, if_error_ms;
};

enum zone_caching {
	ZONE_CACHE_NORMAL,
	ZONE_CACHE_BYPASS,
	ZONE_CACHE_FORCE,
};

/* A body that the operator has written. */
struct zone_page {
	struct slice body; /* its `data` is NULL if none was given */
	struct slice type;
};

struct error_page {
	struct status_list statuses;
	struct zone_page page;
};

struct ttl_rule {
	struct slice_list paths;
	struct status_list statuses;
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

/* What decides a request's slot, besides its Host. */
enum zone_shard_key {
	ZONE_SHARD_BY_DIRECTORY,
	ZONE_SHARD_BY_URL,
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
	enum zone_shard_key shard_by;
	unsigned replicas;

	enum zone_caching caching;
	struct zone_key_rule cache_key;
	struct zone_stale stale;
	LIST_OF(struct ttl_rule) ttl;
	int64_t negative_ttl_ms, grace_ms;
	LIST_OF(struct placement_rule) placement;
	struct zone_header_rules request_headers, response_headers;
	struct cors *cors;
	struct zone_cookies cookies;
	bool https_redirect;
	unsigned https_port;
	struct cidr_list purge_from;
	struct slice tag_header; /* in lower case; empty unless it was given */
	LIST_OF(struct access_rule) access;
	struct zone_limits limits;
	struct zone_prefetch prefetch;
	LIST_OF(struct error_page) error_pages;
	bool drop_query, raw_path;

	LIST_OF(struct route) routes; /* empty in a route's zone */
	const struct route *route; /* whose zone this is, or NULL */

	/* What follows from `s3`, and from the access rules of the zone and all its routes. */
	bool strict_paths, has_tokens, has_path_tokens;
	struct slice_list token_parameters, token_cookies;
	bool has_prefetch; /* it or any of its routes has */
};

enum zone_verdict {
	ZONE_SERVE,
	ZONE_PURGE, /* a purge request, from an address that may send one */
	ZONE_ANSWER, /* a refusal, a redirect or a preflight: send the answer */
};

struct zone_answer {
	struct http_response response; /* the status and fields; no length, no Cache-Status */
	const char *detail; /* a static token for Cache-Status and logs */
	const char *text; /* a static sentence for the body; NULL for none */
	const struct zone_page *page; /* or NULL; it replaces that body */
	const struct route *route; /* or NULL; set whatever the verdict */
};

/*
 * Decides on a client's request, and sets `answer` for ZONE_ANSWER. Whatever the verdict, the
 * request is left without tokens, so it is fit for the log; to be served, it also has the target
 * that its route wants and has lost the fields and cookies that the zone removes.
 */
enum zone_verdict zone_admit(const struct zone *zone, struct http_exchange *exchange,
			     struct variables *variables, struct zone_answer *answer);

/*
 * The same for a request that the node makes ahead of the client whom `variables` describes. It
 * does not count against that client's rate.
 */
enum zone_verdict zone_admit_ahead(const struct zone *zone, struct http_request *request,
				   struct variables *variables, struct zone_answer *answer);

/*
 * What zone_admit() would make of a target, without checking access: for an operator's purge,
 * explain, warm or put. False if a client would get 400 for that path.
 */
bool zone_clean_target(const struct zone *zone, struct slice *target, struct arena *arena);

/*
 * Turns a cleaned target into the one that this zone, which may be a route's, keeps and asks for.
 * `spelt` is the target before it was normalised. False if a client would get 400.
 */
bool zone_shape_target(const struct zone *zone, struct slice *target, struct slice spelt,
		       struct arena *arena);

/* A cleaned target as the key rule reduces it. Purges name objects by this. */
struct slice zone_key_target(const struct zone *zone, struct slice target, struct arena *arena);

/* What else tells objects apart: the route, and cookies and fields. Empty for most zones. */
struct slice zone_key_extra(const struct zone *zone, const struct http_request *request,
			    struct arena *arena);

/*
 * Strips the route's prefix and applies the request header rules, after all other changes. The
 * fields borrow from the zone, and from their own arena.
 */
void zone_forward(const struct zone *zone, struct http_request *outgoing,
		  struct variables *variables);

struct zone_lifetimes {
	int64_t ttl_override_s; /* -1 for none */
	int64_t negative_ttl_s, grace_s, while_revalidate_s, if_error_s;
};

/* Edits a response from the origin before it is judged and stored. */
struct zone_lifetimes zone_adjust(const struct zone *zone, const struct http_request *request,
				  struct http_response *response);

/* `response->content_length` is that of the whole object, if it is known. */
enum tier zone_choose_tier(const struct zone *zone, const struct http_request *request,
			   const struct http_response *response);

/* Applies CORS and the response header rules on the way to a client. */
void zone_deliver(const struct zone *zone, const struct http_request *request,
		  struct http_response *response, struct variables *variables);

/* What replaces the body of an error that the edge has made up; NULL for nothing. */
const struct zone_page *zone_error_page(const struct zone *zone, unsigned status);

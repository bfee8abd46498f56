/* What a zone says of its origins. */
#pragma once

#include "config/types.h"
#include "origin/policy.h"

struct status_range {
	unsigned first, last;
};

struct status_list {
	struct status_range *items;
	size_t count;
};

struct zone_origin_urls {
	const char **items;
	size_t count;
	unsigned *weights; /* one for each; NULL if none was given */
};

struct zone_origin_health {
	struct slice target;
	int64_t interval_ms, timeout_ms;
	struct status_list statuses;
};

struct zone_origin_redirects {
	LIST_OF(struct origin_host_pattern) hosts;
	bool is_public;
};

struct zone_origin {
	struct zone_origin_urls urls;
	enum origin_balance balance;
	struct zone_origin_health *health; /* or NULL */
	struct zone_origin_redirects follow_redirects;
	const char *host, *ca_file;
	int64_t connect_timeout_ms, progress_timeout_ms; /* 0 for the client's default */
	unsigned max_connections; /* likewise */
	bool rewrite_locations;
};

struct document_node;
struct reader;
struct zone;

extern const struct value_type origin_section;

/* Refuses what does not go with the rest of the zone, which may be a route's. */
bool zone_origin_check(struct reader *reader, const struct document_node *node,
		       const struct zone *zone);

/* Whether one group of origins can serve both. It does not look at the CA file. */
bool zone_origins_are_same(const struct zone *a, const struct zone *b);

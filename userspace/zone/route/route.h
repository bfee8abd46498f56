/*
 * A zone's routes. Each has a whole zone of its own, made of its keys and its zone's others, so the
 * rest of a request's way does not know that there are routes. Any thread may call these.
 */
#pragma once

#include "zone/zone.h"

#define ROUTE_MAX_COUNT 256

/* A cookie, field or parameter whose name matches, with a matching value if any are listed. */
struct route_test {
	struct slice name;
	struct slice_list values;
};

struct route_tests {
	struct route_test *items;
	size_t count;
	bool needs_all; /* and not just one */
};

/* Each that is not empty must hold. */
struct route_conditions {
	struct slice_list methods;
	struct route_tests cookies, headers, query;
	struct country_list countries;
};

struct route_response {
	unsigned status;
	struct zone_page page;
	struct template redirect; /* has no pieces unless it was given */
	bool keep_path;
};

/* A pattern, with what lets most paths be ruled out by looking at two bytes. */
struct route_pattern {
	struct slice text;
	uint32_t head_bytes; /* before its first "*" */
	char last_of_head, last;
};

struct route {
	struct zone zone; /* its `access` has only the route's own rules */
	struct slice name; /* as given, or else its number */
	LIST_OF(struct route_pattern) paths;
	struct route_conditions *when; /* or NULL */
	struct route_response *response; /* or NULL */
	struct slice strip_prefix; /* decoded, and without a final slash */

	size_t index;
	uint64_t given_keys; /* of the zone's */
	struct access_rule *scope; /* with rules of its own: its paths, as access rules read them */
	struct slice id; /* the same on each node that has the same route */
	struct slice key_text; /* empty if its objects may be the zone's own */
};

/* A normalised path as routes read it: decoded, and with runs of slashes merged. */
struct slice route_path(struct slice path, struct arena *arena);

bool route_has_path(const struct route *route, struct slice path);

/* The first that matches a request whose path is normalised; or NULL. */
const struct route *route_find(const struct zone *zone, const struct http_request *request,
			       struct variables *variables);

const struct route *route_with_id(const struct zone *zone, struct slice id);

/* The target as the origin is asked for it. The prefix goes only where whole segments match. */
struct slice route_strip_prefix(const struct route *route, struct slice target,
				struct arena *arena);

/* Puts the prefix back into the origin's references to its own paths on `host`. */
void route_restore_prefix(const struct route *route, struct slice host,
			  struct http_fields *response);

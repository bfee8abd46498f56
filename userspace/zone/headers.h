/* A zone's header rules. */
#pragma once

#include "zone/zone.h"

/* Whether a rule may name this field: framing, ranges and validation are not the operator's. */
bool headers_may_change(struct slice name);

/* Removes, then sets, then adds. With `is_error`, what says how long to cache is left alone. */
void headers_apply(const struct zone_header_rules *rules, struct http_fields *fields,
		   struct variables *variables, bool is_error);

/*
 * Removes the fields and cookies that neither the cache nor the origin may see, from a request
 * whose target has been cleaned, and adds those that are set to a variable.
 */
void headers_withhold(const struct zone *zone, struct http_request *request,
		      struct variables *variables);

/* As a CGI-style origin reads a name, with a dash for an underscore. `prefix` is in lower case. */
bool headers_may_start_with(struct slice name, struct slice prefix);

void headers_remove_prefixed(struct http_fields *fields, struct slice prefix);

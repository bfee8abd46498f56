/* The order in which one request tries a group's origins. */
#pragma once

#include "origin/group.h"

struct origin_order {
	struct origin **origins;
	size_t count;

	/* The one that is believed when it says that a file is gone. Others may lag behind it. */
	const struct origin *authority;
};

/*
 * Leaves out the origins that fail their health probes, unless all do. Each higher `shift` begins
 * with another origin. False without memory.
 */
bool origin_order_make(struct origin_order *order, struct origin_group *group,
		       const struct http_request *request, size_t shift, struct arena *arena);

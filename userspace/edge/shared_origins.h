/* A zone's origin group, which lasts through every reload that does not change it. */
#pragma once

#include "edge/zone_set.h"
#include "zone/s3.h"

struct shared_origins {
	struct refcount references;
	struct origin_group *group;

	/* A copy: to hold its configuration, each zone could keep a whole generation in memory. */
	struct s3_bucket bucket;
	struct arena arena;
};

/*
 * Those that fit the runtime's zone among the origins of `whole`, the zone that it is a route of,
 * or of `previous`, that zone before a reload; or else new ones. Either may be NULL. Waits for the
 * disk. A lack of memory may leave `error` as it was.
 */
struct shared_origins *shared_origins_take(const struct zone_runtime *runtime,
					   const struct zone_runtime *whole,
					   const struct zone_runtime *previous,
					   struct error *error);

/* NULL is ignored. */
void shared_origins_drop(struct shared_origins *origins);

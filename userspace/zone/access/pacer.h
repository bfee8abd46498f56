/* A zone's bandwidth limit: a body that offers another's bytes no faster than a set rate. */
#pragma once

#include "zone/zone.h"

struct pacer;

/*
 * Returns the body to send: `source` itself if it is NULL or there is no limit, and NULL with the
 * arena overflowed if there is no room. `*pacer` is set, perhaps to NULL, for pacer_stop().
 */
struct body *pacer_start(struct pacer **pacer, const struct zone_limits *limits,
			 struct body *source, struct arena *arena);

/* Once the consumer has gone, and before the source or the arena does. NULL is ignored. */
void pacer_stop(struct pacer *pacer);

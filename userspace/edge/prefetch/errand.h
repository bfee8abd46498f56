/* A request that the node makes in a viewer's name. It stays on the worker that began it. */
#pragma once

#include "edge/internal.h"
#include "edge/prefetch/prefetch.h"
#include "edge/prefetch/tracks.h"

#define PREFETCH_RECENT_SLOTS 65536

struct prefetcher {
	struct tracks *tracks;
	struct window_budget *fill_budget;
	_Atomic uint64_t recent[PREFETCH_RECENT_SLOTS]; /* see prefetch.c */
};

struct errand {
	struct internal_request request;
	struct zone_runtime *whole; /* the zone, and not its route */
	struct address client;
	struct list link;
	struct task task;
	struct timer timer;

	/* Must lead to errand_destroy(), at once or from the loop. */
	void (*abandon)(struct errand *errand);
};

/*
 * Makes a struct of `size` bytes that begins with an errand and is otherwise zeroed, for the same
 * request as the viewer's but with another target. NULL without memory, or if the worker has too
 * many. Its timer runs `run` after ten seconds.
 */
void *errand_create(size_t size, const struct prefetch_viewer *viewer, struct slice target,
		    void (*run)(struct task *task));

/* Whether the worker has room for errands that only wait. */
bool errand_has_spare_room(void);

/* False unless the viewer would be served this from the cache, by a zone or route that prefetches.
 */
bool errand_admit(struct errand *errand);

void errand_destroy(struct errand *errand);

/* In reading.c: learns the tracks of the manifest that the viewer was sent. */
void reading_start(const struct prefetch_viewer *viewer, uint64_t name, bool has_changed);

/* Zones at run time. A reload makes a new generation; nothing in a generation ever changes. */
#pragma once

#include "cache/cache.h"
#include "node/config.h"
#include "origin/stats.h"
#include "zone/route/route.h"
#include "zone/traffic.h"

struct zone_runtime {
	struct cache_zone cache; /* has the name and the origin group */
	const struct zone *zone;
	struct traffic *traffic;
	struct config *config;
	struct shared_origins *origins;
	_Atomic int64_t prefetches_paid_us; /* all that changes: when their budget is whole again */

	/* One for each of the zone's routes, with that route's zone and this one's counters. */
	struct zone_runtime **routes;
};

struct zone_set {
	struct refcount references;
	uint64_t generation; /* 1 at the start */
	struct config *config;
	struct zone_runtime **items; /* in the order of the configuration's zones */
	size_t count;
	struct list link; /* for the node, once it is replaced */
};

/*
 * A zone that `previous` (or NULL) has too keeps its counters, and unless its origin settings have
 * changed, its connections and what is known of its origins' health. Waits for the disk.
 */
struct zone_set *zone_set_create(struct config *config, const struct zone_set *previous,
				 unsigned worker_count, struct error *error);

/* NULL is ignored. */
void zone_set_drop(struct zone_set *zone_set);

/* Builds all that a start would from `config`, certificates too, but no socket or store. */
bool zone_set_check(struct config *config, struct error *error);

/* The same for zones alone, which may need keys that only the nodes have. */
bool zone_set_check_for_publishing(struct config *config, struct error *error);

/* NULL if there is none. `host` is as in struct http_request. */
struct zone_runtime *zone_set_find_by_host(const struct zone_set *zone_set, struct slice host);
struct zone_runtime *zone_set_find_by_name(const struct zone_set *zone_set, struct slice name);

/* Sets the members of `cache` that follow from the zone, and those given. */
void zone_runtime_prepare_request(struct zone_runtime *runtime, struct cache_request *cache,
				  const struct http_request *request, struct arena *arena);

/* `route` is one of the runtime's zone, or NULL for the zone itself. */
static inline struct zone_runtime *zone_runtime_of_route(struct zone_runtime *runtime,
							 const struct route *route)
{
	return route ? runtime->routes[route->index] : runtime;
}

/*
 * Calls `visit` for each origin URL of the zone and its routes. Where routes reach one URL with
 * different settings, only the first is given, so that the URL stays a unique label.
 */
void zone_runtime_visit_origins(const struct zone_runtime *runtime,
				void (*visit)(const struct origin_stats *stats, void *context),
				void *context);

enum store_tier zone_store_tier(enum tier tier);

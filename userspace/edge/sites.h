/* Zones at run time. A reload makes a new generation; nothing in a generation ever changes. */
#pragma once

#include "cache/cache.h"
#include "edge/traffic.h"

struct config;
struct zone;

struct site {
	struct cache_site cache; /* has the name and the origin group */
	const struct zone *zone;
	struct traffic *traffic;
};

struct sites {
	struct refcount references;
	uint64_t generation; /* 1 at the start */
	const struct config *config;
	struct site **items; /* in the order of the configuration's zones */
	size_t count;
};

void sites_drop(struct sites *sites);

/* NULL if there is none. `host` is as in struct http_request. */
struct site *sites_find_by_host(const struct sites *sites, struct slice host);
struct site *sites_find_by_name(const struct sites *sites, struct slice name);

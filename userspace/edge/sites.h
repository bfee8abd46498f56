/* Zones at run time. A reload makes a new generation; nothing in a generation ever changes. */
#pragma once

#include "cache/cache.h"
#include "edge/traffic.h"
#include "zone/config.h"

struct site {
	struct cache_site cache; /* has the name and the origin group */
	const struct zone *zone;
	struct traffic *traffic;
	struct config *config;
	struct shared_origins *origins;
};

struct sites {
	struct refcount references;
	uint64_t generation; /* 1 at the start */
	struct config *config;
	struct site **items; /* in the order of the configuration's zones */
	size_t count;
	struct list link; /* for the node, once it is replaced */
};

/*
 * A zone that `previous` (or NULL) has too keeps its counters, and unless its origin settings have
 * changed, its connections and what is known of its origins' health. Waits for the disk.
 */
struct sites *sites_create(struct config *config, const struct sites *previous,
			   unsigned worker_count, struct error *error);

/* NULL is ignored. */
void sites_drop(struct sites *sites);

/* Builds all that a start would from `config`, certificates too, but no socket or store. */
bool sites_check(struct config *config, struct error *error);

/* NULL if there is none. `host` is as in struct http_request. */
struct site *sites_find_by_host(const struct sites *sites, struct slice host);
struct site *sites_find_by_name(const struct sites *sites, struct slice name);

/* Sets the members of `cache` that follow from the site, and those given. */
void site_prepare_request(struct site *site, struct cache_request *cache,
			  const struct http_request *request, struct arena *arena);

/* The URL of a request with a cleaned target, as in struct purge_subject. */
struct slice site_purge_url(const struct site *site, const struct http_request *request,
			    struct arena *arena);

enum store_tier site_store_tier(enum tier tier);

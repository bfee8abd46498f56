#include "edge/zone_set.h"

#include <stdlib.h>

#include "edge/certificates.h"
#include "edge/forward.h"
#include "edge/shared_origins.h"
#include "http/url.h"

static const struct zone *zone_of(const struct cache_zone *cache)
{
	return CONTAINER_OF(cache, struct zone_runtime, cache)->zone;
}

enum store_tier zone_store_tier(enum tier tier)
{
	static const enum store_tier tiers[] = {
		[TIER_RAM] = STORE_TIER_RAM,
		[TIER_SSD] = STORE_TIER_SSD,
		[TIER_HDD] = STORE_TIER_HDD,
		[TIER_DETECT] = STORE_TIER_DETECT,
	};

	return tiers[tier];
}

static void adjust(const struct cache_zone *cache, const struct http_request *request,
		   struct http_response *response, struct freshness_policy *policy)
{
	struct zone_lifetimes lifetimes = zone_adjust(zone_of(cache), request, response);

	forward_adjust_vary(response);
	*policy = (struct freshness_policy){
		.ttl_override_s = lifetimes.ttl_override_s,
		.negative_ttl_s = lifetimes.negative_ttl_s,
		.grace_s = lifetimes.grace_s,
	};
}

static enum store_tier choose_tier(const struct cache_zone *cache,
				   const struct http_request *request,
				   const struct http_response *response)
{
	return zone_store_tier(zone_choose_tier(zone_of(cache), request, response));
}

static bool clean_target(const struct cache_zone *cache, struct slice *target, struct arena *arena)
{
	return zone_clean_target(zone_of(cache), target, arena);
}

static struct slice key_target(const struct cache_zone *cache, struct slice target,
			       struct arena *arena)
{
	return zone_key_target(zone_of(cache), target, arena);
}

void zone_runtime_prepare_request(struct zone_runtime *runtime, struct cache_request *cache,
				  const struct http_request *request, struct arena *arena)
{
	cache->zone = &runtime->cache;
	cache->key_target = key_target;
	cache->request = request;
	cache->arena = arena;
}

struct slice zone_runtime_purge_url(const struct zone_runtime *runtime,
				    const struct http_request *request, struct arena *arena)
{
	return ARENA_JOIN(arena, http_host_name(request->host),
			  zone_key_target(runtime->zone, request->target, arena));
}

static void destroy_runtime(struct cache_zone *cache)
{
	struct zone_runtime *runtime = CONTAINER_OF(cache, struct zone_runtime, cache);

	shared_origins_drop(runtime->origins);
	traffic_drop(runtime->traffic);
	config_drop(runtime->config);
	free(runtime);
}

/* A lack of memory leaves `error` as it was. */
static struct zone_runtime *create_runtime(struct config *config, const struct zone *zone,
					   const struct zone_runtime *previous,
					   unsigned worker_count, struct error *error)
{
	struct zone_runtime *runtime = malloc(sizeof(*runtime));

	if (!runtime)
		return NULL;
	*runtime = (struct zone_runtime){
		.cache = { .name = zone->name,
			   .compress = zone->compress,
			   .ignore_client_directives = zone->ignore_client_cache_control,
			   .validates_by_date = zone->validate_by == ZONE_BY_DATE,
			   .replicas = zone->sharding == ZONE_LOCAL ? 0 : zone->replicas,
			   .adjust = adjust,
			   .choose_tier = choose_tier,
			   .clean_target = clean_target,
			   .destroy = destroy_runtime },
		.zone = zone,
		.traffic =
			previous ? traffic_hold(previous->traffic) : traffic_create(worker_count),
		.config = config_hold(config),
	};
	refcount_init(&runtime->cache.references);
	runtime->origins = shared_origins_take(runtime, previous, error);
	if (!runtime->origins || !runtime->traffic) {
		destroy_runtime(&runtime->cache);
		return NULL;
	}
	runtime->cache.origins = runtime->origins->group;
	return runtime;
}

static bool add_runtimes(struct zone_set *zone_set, const struct zone_set *previous,
			 unsigned worker_count, struct error *error)
{
	struct config *config = zone_set->config;
	struct error cause = { "out of memory" };

	zone_set->items = calloc(config->zones.count, sizeof(struct zone_runtime *));
	if (!zone_set->items)
		return error_set(error, "%s", cause.text);
	for (; zone_set->count < config->zones.count; zone_set->count++) {
		const struct zone *zone = &config->zones.items[zone_set->count];
		const struct zone_runtime *before =
			previous ? zone_set_find_by_name(previous, zone->name) : NULL;

		zone_set->items[zone_set->count] =
			create_runtime(config, zone, before, worker_count, &cause);
		if (!zone_set->items[zone_set->count])
			return setting_error(error, config, zone->line, &cause);
	}
	return true;
}

struct zone_set *zone_set_create(struct config *config, const struct zone_set *previous,
				 unsigned worker_count, struct error *error)
{
	struct zone_set *zone_set = calloc(1, sizeof(*zone_set));

	if (!zone_set) {
		error_format(error, "out of memory");
		return NULL;
	}
	refcount_init(&zone_set->references);
	zone_set->generation = previous ? previous->generation + 1 : 1;
	zone_set->config = config_hold(config);
	if (add_runtimes(zone_set, previous, worker_count, error))
		return zone_set;
	zone_set_drop(zone_set);
	return NULL;
}

void zone_set_drop(struct zone_set *zone_set)
{
	if (!zone_set || !refcount_drop(&zone_set->references))
		return;
	for (size_t i = 0; i < zone_set->count; i++)
		cache_zone_drop(&zone_set->items[i]->cache);
	free(zone_set->items);
	config_drop(zone_set->config);
	free(zone_set);
}

bool zone_set_check(struct config *config, struct error *error)
{
	struct certificates certificates = { 0 };
	struct zone_set *zone_set = zone_set_create(config, NULL, 1, error);
	bool valid = zone_set && certificates_load(&certificates, config, NULL, error);

	certificates_release(&certificates);
	zone_set_drop(zone_set);
	return valid;
}

struct zone_runtime *zone_set_find_by_host(const struct zone_set *zone_set, struct slice host)
{
	const struct zone *zone = config_match_host(zone_set->config, host);

	return zone ? zone_set->items[zone->index] : NULL;
}

struct zone_runtime *zone_set_find_by_name(const struct zone_set *zone_set, struct slice name)
{
	const struct zone *zone = config_find_zone(zone_set->config, name);

	return zone ? zone_set->items[zone->index] : NULL;
}

#include "edge/zone_set.h"

#include <stdlib.h>

#include "edge/certificates.h"
#include "edge/forward.h"
#include "edge/shared_origins.h"
#include "zone/access/access.h"
#include "zone/key.h"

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
		.while_revalidate_s = lifetimes.while_revalidate_s,
		.if_error_s = lifetimes.if_error_s,
		.is_forced = zone_of(cache)->caching == ZONE_CACHE_FORCE,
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

static struct slice key_extra(const struct cache_zone *cache, const struct http_request *request,
			      struct arena *arena)
{
	return zone_key_extra(zone_of(cache), request, arena);
}

void zone_runtime_prepare_request(struct zone_runtime *runtime, struct cache_request *cache,
				  const struct http_request *request, struct arena *arena)
{
	cache->zone = &runtime->cache;
	cache->key_target = key_target;
	cache->request = request;
	cache->arena = arena;
}

/* 0 is the zone itself. */
static const struct zone_runtime *nth_runtime(const struct zone_runtime *runtime, size_t index)
{
	return index ? runtime->routes[index - 1] : runtime;
}

static bool is_named_before(const struct zone_runtime *runtime, size_t index, const char *url)
{
	for (size_t i = 0; i < index; i++) {
		const struct origin_group *group = nth_runtime(runtime, i)->cache.origins;

		for (size_t j = 0; j < origin_group_size(group); j++)
			if (strcmp(origin_group_url(group, j), url) == 0)
				return true;
	}
	return false;
}

void zone_runtime_visit_origins(const struct zone_runtime *runtime,
				void (*visit)(const struct origin_stats *stats, void *context),
				void *context)
{
	for (size_t i = 0; i <= runtime->zone->routes.count; i++) {
		const struct zone_runtime *asker = nth_runtime(runtime, i);
		struct origin_stats stats;

		for (size_t j = 0; j < origin_group_size(asker->cache.origins); j++) {
			if (is_named_before(runtime, i, origin_group_url(asker->cache.origins, j)))
				continue;
			origin_group_stats(asker->cache.origins, j, &stats);
			visit(&stats, context);
		}
	}
}

static void destroy_runtime(struct cache_zone *cache)
{
	struct zone_runtime *runtime = CONTAINER_OF(cache, struct zone_runtime, cache);

	for (size_t i = 0; runtime->routes && i < runtime->zone->routes.count; i++)
		if (runtime->routes[i])
			cache_zone_drop(&runtime->routes[i]->cache);
	free(runtime->routes);
	shared_origins_drop(runtime->origins);
	traffic_drop(runtime->traffic);
	config_drop(runtime->config);
	free(runtime);
}

static bool uses_countries(const struct zone *zone)
{
	unsigned variables = zone->request_headers.variables | zone->response_headers.variables;
	const struct route *route = zone->route;

	if (route && route->response)
		variables |= route->response->redirect.variables;
	return variables & 1U << VARIABLE_COUNTRY || access_uses_countries(zone) ||
	       (route && route->when && route->when->countries.count);
}

/* `whole` is NULL but for a route. A lack of memory leaves `error` as it was. */
static struct zone_runtime *create_runtime(struct config *config, const struct zone *zone,
					   const struct zone_runtime *whole,
					   const struct zone_runtime *previous,
					   unsigned worker_count, struct error *error)
{
	if (uses_countries(zone) && !config->countries && !config->has_only_zones) {
		error_format(
			error,
			"countries need a database; add \"country_database\" at the top level");
		return NULL;
	}

	const struct zone_runtime *counted = whole ?: previous;
	struct zone_runtime *runtime = malloc(sizeof(*runtime));

	if (!runtime)
		return NULL;
	*runtime = (struct zone_runtime){
		.cache = { .name = zone->name,
			   .any_host = zone->cache_key.has_host ? SLICE("") : KEY_ANY_HOST,
			   .ignores_scheme = !zone->cache_key.has_scheme,
			   .is_bypassed = zone->caching == ZONE_CACHE_BYPASS,
			   .key_extra = key_extra,
			   .compress = zone->compress,
			   .ignore_client_directives = zone->ignore_client_cache_control,
			   .validates_by_date = zone->validate_by == ZONE_BY_DATE,
			   .shards_by_url = zone->shard_by == ZONE_SHARD_BY_URL,
			   .replicas = zone->sharding == ZONE_LOCAL ? 0 : zone->replicas,
			   .adjust = adjust,
			   .choose_tier = choose_tier,
			   .clean_target = clean_target,
			   .destroy = destroy_runtime },
		.zone = zone,
		.traffic = counted ? traffic_hold(counted->traffic) : traffic_create(worker_count),
		.config = config_hold(config),
	};
	refcount_init(&runtime->cache.references);
	runtime->origins = shared_origins_take(runtime, whole, previous, error);
	if (!runtime->origins || !runtime->traffic) {
		destroy_runtime(&runtime->cache);
		return NULL;
	}
	runtime->cache.origins = runtime->origins->group;
	return runtime;
}

/* `line` is moved to the route that fails. */
static bool add_routes(struct zone_runtime *runtime, const struct zone_runtime *previous,
		       unsigned *line, struct error *error)
{
	const struct zone *zone = runtime->zone;

	if (!zone->routes.count)
		return true;
	runtime->routes = calloc(zone->routes.count, sizeof(struct zone_runtime *));
	for (size_t i = 0; runtime->routes && i < zone->routes.count; i++) {
		const struct zone *own = &zone->routes.items[i].zone;

		*line = own->line;
		runtime->routes[i] =
			create_runtime(runtime->config, own, runtime, previous, 0, error);
		if (!runtime->routes[i])
			return false;
	}
	return runtime->routes != NULL;
}

static bool add_runtimes(struct zone_set *zone_set, const struct zone_set *previous,
			 unsigned worker_count, struct error *error)
{
	struct config *config = zone_set->config;
	struct error cause = { "out of memory" };

	zone_set->items = calloc(config->zones.count, sizeof(struct zone_runtime *));
	if (!zone_set->items)
		return error_set(error, "%s", cause.text);
	while (zone_set->count < config->zones.count) {
		const struct zone *zone = &config->zones.items[zone_set->count];
		const struct zone_runtime *before =
			previous ? zone_set_find_by_name(previous, zone->name) : NULL;
		struct zone_runtime *runtime =
			create_runtime(config, zone, NULL, before, worker_count, &cause);
		unsigned line = zone->line;

		if (runtime)
			zone_set->items[zone_set->count++] = runtime;
		if (!runtime || !add_routes(runtime, before, &line, &cause))
			return setting_error(error, config, zone, line, &cause);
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

bool zone_set_check_for_publishing(struct config *config, struct error *error)
{
	config->has_only_zones = true;
	return zone_set_check(config, error);
}

#include "edge/sites.h"

#include <stdlib.h>

#include "edge/certificates.h"
#include "edge/forward.h"
#include "edge/settings.h"
#include "edge/shared_origins.h"
#include "http/url.h"

static const struct zone *zone_of(const struct cache_site *cache)
{
	return CONTAINER_OF(cache, struct site, cache)->zone;
}

enum store_tier site_store_tier(enum tier tier)
{
	static const enum store_tier tiers[] = {
		[TIER_RAM] = STORE_TIER_RAM,
		[TIER_SSD] = STORE_TIER_SSD,
		[TIER_HDD] = STORE_TIER_HDD,
		[TIER_DETECT] = STORE_TIER_DETECT,
	};

	return tiers[tier];
}

static void adjust(const struct cache_site *cache, const struct http_request *request,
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

static enum store_tier choose_tier(const struct cache_site *cache,
				   const struct http_request *request,
				   const struct http_response *response)
{
	return site_store_tier(zone_choose_tier(zone_of(cache), request, response));
}

static bool clean_target(const struct cache_site *cache, struct slice *target, struct arena *arena)
{
	return zone_clean_target(zone_of(cache), target, arena);
}

static struct slice key_target(const struct cache_site *cache, struct slice target,
			       struct arena *arena)
{
	return zone_key_target(zone_of(cache), target, arena);
}

void site_prepare_request(struct site *site, struct cache_request *cache,
			  const struct http_request *request, struct arena *arena)
{
	cache->site = &site->cache;
	cache->key_target = key_target;
	cache->request = request;
	cache->arena = arena;
}

struct slice site_purge_url(const struct site *site, const struct http_request *request,
			    struct arena *arena)
{
	return ARENA_JOIN(arena, http_host_name(request->host),
			  zone_key_target(site->zone, request->target, arena));
}

static void destroy_site(struct cache_site *cache)
{
	struct site *site = CONTAINER_OF(cache, struct site, cache);

	shared_origins_drop(site->origins);
	traffic_drop(site->traffic);
	config_drop(site->config);
	free(site);
}

/* A lack of memory leaves `error` as it was. */
static struct site *create_site(struct config *config, const struct zone *zone,
				const struct site *previous, unsigned worker_count,
				struct error *error)
{
	struct site *site = malloc(sizeof(*site));

	if (!site)
		return NULL;
	*site = (struct site){
		.cache = { .name = zone->name,
			   .compress = zone->compress,
			   .ignore_client_directives = zone->ignore_client_cache_control,
			   .replicas = zone->sharding == ZONE_LOCAL ? 0 : zone->replicas,
			   .adjust = adjust,
			   .choose_tier = choose_tier,
			   .clean_target = clean_target,
			   .destroy = destroy_site },
		.zone = zone,
		.traffic =
			previous ? traffic_hold(previous->traffic) : traffic_create(worker_count),
		.config = config_hold(config),
	};
	refcount_init(&site->cache.references);
	site->origins = shared_origins_take(site, previous, error);
	if (!site->origins || !site->traffic) {
		destroy_site(&site->cache);
		return NULL;
	}
	site->cache.origins = site->origins->group;
	return site;
}

static bool add_sites(struct sites *sites, const struct sites *previous, unsigned worker_count,
		      struct error *error)
{
	struct config *config = sites->config;
	struct error cause = { "out of memory" };

	sites->items = calloc(config->zones.count, sizeof(struct site *));
	if (!sites->items)
		return error_set(error, "%s", cause.text);
	for (; sites->count < config->zones.count; sites->count++) {
		const struct zone *zone = &config->zones.items[sites->count];
		const struct site *before =
			previous ? sites_find_by_name(previous, zone->name) : NULL;

		sites->items[sites->count] =
			create_site(config, zone, before, worker_count, &cause);
		if (!sites->items[sites->count])
			return setting_error(error, config, zone->line, &cause);
	}
	return true;
}

struct sites *sites_create(struct config *config, const struct sites *previous,
			   unsigned worker_count, struct error *error)
{
	struct sites *sites = calloc(1, sizeof(*sites));

	if (!sites) {
		error_format(error, "out of memory");
		return NULL;
	}
	refcount_init(&sites->references);
	sites->generation = previous ? previous->generation + 1 : 1;
	sites->config = config_hold(config);
	if (add_sites(sites, previous, worker_count, error))
		return sites;
	sites_drop(sites);
	return NULL;
}

void sites_drop(struct sites *sites)
{
	if (!sites || !refcount_drop(&sites->references))
		return;
	for (size_t i = 0; i < sites->count; i++)
		cache_site_drop(&sites->items[i]->cache);
	free(sites->items);
	config_drop(sites->config);
	free(sites);
}

bool sites_check(struct config *config, struct error *error)
{
	struct certificates certificates = { 0 };
	struct sites *sites = sites_create(config, NULL, 1, error);
	bool valid = sites && certificates_load(&certificates, config, NULL, error);

	certificates_release(&certificates);
	sites_drop(sites);
	return valid;
}

struct site *sites_find_by_host(const struct sites *sites, struct slice host)
{
	const struct zone *zone = config_match_host(sites->config, host);

	return zone ? sites->items[zone->index] : NULL;
}

struct site *sites_find_by_name(const struct sites *sites, struct slice name)
{
	const struct zone *zone = config_find_zone(sites->config, name);

	return zone ? sites->items[zone->index] : NULL;
}

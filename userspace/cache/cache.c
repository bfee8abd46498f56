#include "cache/cache.h"

#include <stdlib.h>

#include "cache/state.h"

static void init_buckets(struct fill_bucket *buckets)
{
	for (size_t i = 0; i < CACHE_FILL_BUCKETS; i++) {
		pthread_mutex_init(&buckets[i].lock, NULL);
		list_init(&buckets[i].listings);
	}
}

struct cache *cache_create(const struct cache_options *options, struct error *error)
{
	struct cache *cache = calloc(1, sizeof(*cache));

	if (cache)
		cache->catalog.hot = hot_table_create(options->hot_bytes);
	if (!cache || !cache->catalog.hot) {
		free(cache);
		error_format(error, "not enough memory for the hot table; make it smaller");
		return NULL;
	}
	if (!recoder_init(&cache->recoder, &cache->catalog, &cache->fill_budget, error)) {
		cache_destroy(cache);
		return NULL;
	}
	cache->catalog.store = options->store;
	cache->catalog.purges = options->purges;
	cache->offload = options->offload;
	cache->fill_budget.limit_bytes = options->fill_bytes;
	for (size_t i = 0; i < CATALOG_STRIPES; i++)
		pthread_mutex_init(&cache->catalog.stripes[i].lock, NULL);
	pthread_mutex_init(&cache->live.lock, NULL);
	init_buckets(cache->fills_by_url);
	init_buckets(cache->fills_by_body);
	return cache;
}

void cache_destroy(struct cache *cache)
{
	recoder_release(&cache->recoder);
	hot_table_destroy(cache->catalog.hot);
	free(cache);
}

bool cache_may_rescue(void *purges, struct slice payload, uint64_t *sequence)
{
	if (*sequence == purge_log_sequence(purges))
		return true;

	struct object *object =
		object_decode(NULL, payload, &(struct object_place){ 0 }, *sequence);
	bool unpurged = object && object_check_purges(object, purges) == PURGE_NONE;

	if (unpurged)
		*sequence = atomic_load(&object->sequence);
	object_drop(object);
	return unpurged;
}

struct key_source cache_key_source(const struct cache *cache, const struct cache_request *request)
{
	const struct cache_zone *zone = request->zone;

	return (struct key_source){
		.purge_identity = purge_log_identity(cache->catalog.purges),
		.zone = request->zone->name,
		.secure = request->secure && !zone->ignores_scheme,
		.host = zone->any_host.length ? zone->any_host : request->request->host,
		.extra = zone->key_extra ? zone->key_extra(zone, request->request, request->arena)
					 : SLICE(""),
		.target = request->key_target(request->zone, request->request->target,
					      request->arena),
	};
}

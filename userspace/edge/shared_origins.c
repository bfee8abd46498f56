#include "edge/shared_origins.h"

#include <stdlib.h>

#include "base/clock.h"

#define BUCKET_ARENA_BYTES MIB

static void sign(void *bucket, struct http_request *request)
{
	s3_sign(bucket, request, clock_wall_ms() / 1000);
}

static bool is_same_origin(const struct zone_origin *a, const struct zone_origin *b)
{
	return string_lists_are_same(&a->urls, &b->urls) && setting_is_same(a->host, b->host) &&
	       a->connect_timeout_ms == b->connect_timeout_ms &&
	       a->progress_timeout_ms == b->progress_timeout_ms &&
	       a->rewrite_locations == b->rewrite_locations &&
	       a->max_connections == b->max_connections;
}

static bool can_share(const struct zone_runtime *runtime, const struct zone_runtime *previous)
{
	return is_same_origin(&runtime->zone->origin, &previous->zone->origin) &&
	       s3_bucket_is_same(runtime->zone->s3, previous->zone->s3) &&
	       setting_is_same(runtime->config->name_servers, previous->config->name_servers) &&
	       origin_group_has_roots(previous->origins->group, runtime->zone->origin.ca_file);
}

static struct shared_origins *create(const struct zone_runtime *runtime, struct error *error)
{
	const struct zone *zone = runtime->zone;
	struct shared_origins *origins = calloc(1, sizeof(*origins));

	if (!origins)
		return NULL;

	const struct origin_options options = {
		.urls = zone->origin.urls.items,
		.url_count = zone->origin.urls.count,
		.host = zone->origin.host,
		.ca_file = zone->origin.ca_file,
		.name_servers = runtime->config->name_servers,
		.connect_timeout_ms = zone->origin.connect_timeout_ms,
		.progress_timeout_ms = zone->origin.progress_timeout_ms,
		.max_connections = zone->origin.max_connections,
		.keeps_locations = !zone->origin.rewrite_locations,
		.sign = zone->s3 ? sign : NULL,
		.context = &origins->bucket,
	};

	refcount_init(&origins->references);
	arena_init(&origins->arena, BUCKET_ARENA_BYTES);
	if (zone->s3)
		origins->bucket = s3_bucket_copy(zone->s3, &origins->arena);
	if (!origins->arena.overflowed)
		origins->group = origin_group_create(&options, error);
	if (origins->group)
		return origins;
	shared_origins_drop(origins);
	return NULL;
}

/* Among the origins of `whole`, which may be NULL, and of the routes that it has so far. */
static struct shared_origins *find(const struct zone_runtime *runtime,
				   const struct zone_runtime *whole)
{
	if (!whole || can_share(runtime, whole))
		return whole ? whole->origins : NULL;
	for (size_t i = 0; i < whole->zone->routes.count && whole->routes[i]; i++)
		if (can_share(runtime, whole->routes[i]))
			return whole->routes[i]->origins;
	return NULL;
}

struct shared_origins *shared_origins_take(const struct zone_runtime *runtime,
					   const struct zone_runtime *whole,
					   const struct zone_runtime *previous, struct error *error)
{
	struct shared_origins *found = find(runtime, whole) ?: find(runtime, previous);

	if (!found)
		return create(runtime, error);
	refcount_hold(&found->references);
	return found;
}

void shared_origins_drop(struct shared_origins *origins)
{
	if (!origins || !refcount_drop(&origins->references))
		return;
	origin_group_drop(origins->group);
	arena_release(&origins->arena);
	free(origins);
}

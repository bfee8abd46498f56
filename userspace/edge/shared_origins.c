#include "edge/shared_origins.h"

#include <stdlib.h>

#include "base/clock.h"

#define BUCKET_ARENA_BYTES MIB

static void sign(void *bucket, struct http_request *request)
{
	s3_sign(bucket, request, clock_wall_ms() / 1000);
}

static bool can_share(const struct zone_runtime *runtime, const struct zone_runtime *previous)
{
	return zone_origins_are_same(runtime->zone, previous->zone) &&
	       setting_is_same(runtime->config->name_servers, previous->config->name_servers) &&
	       origin_group_has_roots(previous->origins->group, runtime->zone->origin.ca_file);
}

static struct origin_redirect_policy redirect_policy(const struct zone *zone, struct arena *arena)
{
	const struct zone_origin_redirects *given = &zone->origin.follow_redirects;
	const struct zone_header_rules *rules = &zone->request_headers;
	size_t count = given->hosts.count ? rules->set.count + rules->add.count : 0;
	struct origin_own_field *fields =
		count ? arena_allocate(arena, count * sizeof(*fields)) : NULL;

	for (size_t i = 0; fields && i < count; i++) {
		bool is_set = i < rules->set.count;
		const struct header_rule *rule =
			is_set ? &rules->set.items[i] : &rules->add.items[i - rules->set.count];

		fields[i] = (struct origin_own_field){ rule->name, is_set };
	}
	return (struct origin_redirect_policy){
		given->hosts.items, given->hosts.count, fields, count,
		given->is_public,   zone->tag_header
	};
}

static struct shared_origins *create(const struct zone_runtime *runtime, struct error *error)
{
	const struct zone *zone = runtime->zone;
	struct shared_origins *origins = calloc(1, sizeof(*origins));

	if (!origins)
		return NULL;

	refcount_init(&origins->references);
	arena_init(&origins->arena, BUCKET_ARENA_BYTES);

	const struct origin_options options = {
		.urls = zone->origin.urls.items,
		.url_count = zone->origin.urls.count,
		.balance = zone->origin.balance,
		.weights = zone->origin.urls.weights,
		.redirects = redirect_policy(zone, &origins->arena),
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

#include "edge/internal.h"

#include "edge/node_private.h"
#include "http/url.h"
#include "purge/feed/feed.h"
#include "relay/decision.h"
#include "zone/access/tokens.h"
#include "zone/headers.h"

static void forward(struct cache_request *cache, struct http_request *outgoing)
{
	struct internal_request *request = CONTAINER_OF(cache, struct internal_request, cache);

	forward_stamp(&request->node->identity, outgoing, request->variables.client, cache->secure);
	feed_stamp(request->node->facts.feed, &cache->asker, &outgoing->fields);
	relay_decision_remove(&outgoing->fields);
	zone_forward(request->runtime->zone, outgoing, &request->variables);
}

static void ignore_interim(struct cache_request *cache, const struct http_response *response)
{
	(void)cache;
	(void)response;
}

static bool resolve(struct internal_request *request, struct slice text, struct error *error)
{
	struct arena *arena = &request->arena;
	struct http_url url;

	if (text.length > HTTP_MAX_TARGET_BYTES)
		return error_set(error, "the URL is longer than 16 KiB");
	if (!http_url_parse(&url, arena_copy(arena, text), arena))
		return error_set(error, "'%.*s' is not a URL such as https://example.com/path",
				 SLICE_PRINT(text));
	request->runtime = zone_set_find_by_host(request->zone_set, url.authority);
	if (!request->runtime)
		return error_set(error, "no zone has the host '%.*s'", SLICE_PRINT(url.authority));
	request->spelt_target = request->runtime->zone->has_tokens
					? tokens_strip_target(request->runtime->zone, url.target,
							      &(struct slice){ 0 }, arena)
					: url.target;
	if (!zone_clean_target(request->runtime->zone, &url.target, arena))
		return error_set(error, "the path of '%.*s' is one that clients are refused",
				 SLICE_PRINT(text));
	request->request.host = url.authority;
	request->request.target = url.target;
	request->cache.secure = url.secure;
	request->variables = (struct variables){ .arena = arena,
						 .countries = request->zone_set->config->countries,
						 .host = url.authority,
						 .secure = url.secure };
	return !arena->overflowed || error_set(error, "out of memory");
}

bool internal_request_init(struct internal_request *request, struct node *node, struct slice url,
			   struct error *error)
{
	*request = (struct internal_request){
		.cache = { .forward = forward, .inform = ignore_interim },
		.request = { .method = SLICE_INIT("GET"), .version = HTTP_VERSION_1_1 },
		.node = node,
		.zone_set = node_hold_zones(node),
	};
	arena_init(&request->arena, HTTP_ARENA_BYTES);
	http_fields_init(&request->request.fields, &request->arena);
	if (!resolve(request, url, error)) {
		internal_request_release(request);
		return false;
	}
	zone_runtime_prepare_request(request->runtime, &request->cache, &request->request,
				     &request->arena);
	return true;
}

static void take_route(struct internal_request *request, const struct route *route)
{
	request->runtime = zone_runtime_of_route(request->runtime, route);
	request->cache.zone = &request->runtime->cache;
	relay_decision_set(&request->request.fields,
			   &(struct relay_decision){ .route_id = route ? route->id : SLICE("") });
}

bool internal_request_route(struct internal_request *request, struct error *error)
{
	struct http_request *message = &request->request;
	const struct route *route =
		route_find(request->runtime->zone, message, &request->variables);

	take_route(request, route);
	if (!zone_shape_target(request->runtime->zone, &message->target, request->spelt_target,
			       &request->arena))
		return error_set(error, "a path here cannot have dot segments");
	headers_withhold(request->runtime->zone, message, &request->variables);
	return !request->arena.overflowed || error_set(error, "out of memory");
}

bool internal_request_admit(struct internal_request *request, const struct address *client)
{
	struct zone_answer answer;

	request->relay.client = request->variables.client = client;
	if (zone_admit_ahead(request->runtime->zone, &request->request, &request->variables,
			     &answer) != ZONE_SERVE)
		return false;
	take_route(request, answer.route);
	return !request->arena.overflowed;
}

const char *internal_request_why_uncached(const struct internal_request *request)
{
	const struct zone *zone = request->runtime->zone;

	if (zone->route && zone->route->response)
		return "its route responds by itself";
	return zone->caching == ZONE_CACHE_BYPASS ? "the configuration says to bypass the cache"
						  : NULL;
}

void internal_request_start(struct internal_request *request)
{
	if (!request->node->facts.relay) {
		cache_request_start(request->node->facts.cache, &request->cache);
		return;
	}
	request->relay.cache = &request->cache;
	relay_request_start(&request->relay);
}

const char *internal_request_other_owner(const struct internal_request *request)
{
	return request->node->facts.relay ? relay_other_owner(&request->cache) : NULL;
}

void internal_request_release(struct internal_request *request)
{
	relay_request_finish(&request->relay);
	cache_request_finish(&request->cache);
	arena_release(&request->arena);
	zone_set_drop(request->zone_set);
}

/* Where a request goes, and how this node's cache answers those that stay. */
#include <xxhash.h>

#include "base/metrics.h"
#include "http/reply.h"
#include "relay/private.h"
#include "zone/access/pacer.h"

/* A node that does not own an object hears of no invalidation, so it asks again this often. */
#define COPY_CONFIRM_MS 2000

METRIC_COUNTER(kept_hot, "ringside_relay_requests_total", "route=\"hot\"", RELAY_ROUTES_HELP);
METRIC_COUNTER(fell_back, "ringside_relay_requests_total", "route=\"fallback\"", RELAY_ROUTES_HELP);

static struct relay_request *request_of(struct cache_request *local)
{
	return CONTAINER_OF(local, struct relay_request, local);
}

static void forward(struct cache_request *local, struct http_request *outgoing)
{
	struct cache_request *outer = request_of(local)->order->cache;

	http_fields_remove_named(&outgoing->fields, RELAY_FIELD);
	outer->forward(outer, outgoing);
}

struct relay_request *relay_request_of(struct cache_request *local)
{
	return local && local->forward == forward ? request_of(local) : NULL;
}

struct relay_claim relay_claim_for(const struct relay_request *request, enum relay_kind kind)
{
	const struct cache_request *local = &request->local;
	struct relay_claim claim = {
		.kind = kind,
		.secure = local->secure,
		.version = local->request->version,
		.position =
			purge_log_onward_position(request->thread->relay->purges, &local->asker),
	};

	if (request->order->client)
		claim.client = *request->order->client;
	return claim;
}

static struct origin_group *address(struct cache_request *local, struct http_request *outgoing)
{
	struct relay_request *request = request_of(local);

	if (!relay_peer_is_up(request->upstream))
		return NULL;

	struct relay_claim claim =
		relay_claim_for(request, local->upstream->fetches ? RELAY_COPY : RELAY_CACHED);

	relay_claim_set(&outgoing->fields, &claim);
	return request->upstream->secure;
}

static bool accept_copy(struct http_response *response)
{
	enum cache_outcome outcome;

	return relay_outcome_take(&response->fields, &outcome) && outcome != CACHE_ERROR;
}

static const struct cache_upstream former_upstream = { address, accept_copy, .fetches = false };
static const struct cache_upstream hot_upstream = { address, accept_copy, .fetches = true };
const struct cache_upstream relay_replica_upstream = { address, accept_copy, .fetches = true,
						       .is_last = true };

/* The last line is this node's, and a copy is to have only those of caches nearer the origin. */
static void remove_own_status(struct http_fields *fields)
{
	struct http_fields given = *fields;
	const struct http_field *own = NULL;

	http_fields_for_each(field, &given) {
		if (field->id == HTTP_CACHE_STATUS)
			own = field;
	}
	http_fields_init(fields, given.arena);
	http_fields_for_each(field, &given) {
		if (field != own)
			http_fields_append(fields, field);
	}
}

void relay_respond(struct relay_request *request, struct http_response *response, struct body *body,
		   enum cache_outcome outcome)
{
	struct cache_request *outer = request->order->cache;

	request->step = NULL;
	outer->outcome = outcome;
	outer->respond(outer, response, body);
}

void relay_refuse(struct relay_request *request, const char *token)
{
	struct body *body =
		http_reply_init(&request->response, request->local.arena, 503, token, SLICE(""));

	relay_respond(request, &request->response, body, CACHE_ERROR);
}

/* A client that has changed something is not told so until the owners have dropped it. */
static void await_invalidations(struct relay_request *request)
{
	if (list_is_empty(&request->invalidations))
		relay_respond(request, &request->response, request->held_body,
			      request->local.outcome);
}

/* Anything else gains nothing from the owner's cache, and could not be repeated if that failed. */
static bool is_read(const struct cache_request *local)
{
	return !local->zone->is_bypassed && !local->body && http_request_is_read(local->request);
}

/* For a client's read that has yet to be taken to any other node, if there is one. */
static bool may_detour(const struct relay_request *request)
{
	return !request->order->has_hopped && !request->owners_tried &&
	       (request->route.first || request->route.second) && is_read(&request->local);
}

/* The error stays in the arena, in case that nobody does better. */
static void detour(struct relay_request *request)
{
	cache_request_finish(&request->local);
	request->local.upstream = NULL;
	request->holds_own_error = true;
	relay_hop(request);
}

static void respond(struct cache_request *local, struct http_response *response, struct body *body)
{
	struct relay_request *request = request_of(local);

	if (request->resuming) {
		relay_resume(request, response, body);
		return;
	}
	if (local->outcome == CACHE_HIT && local->zone->replicas > 1 && !request->route.first &&
	    !local->verbatim)
		relay_offer_replica(request, response);
	if (local->verbatim)
		remove_own_status(&response->fields);
	if (request->order->claim)
		relay_outcome_set(&response->fields, local->outcome);
	request->response = *response;
	request->held_body = body;
	if (may_detour(request) && relay_calls_for_detour(response, local->outcome)) {
		request->step = detour;
		task_schedule(&request->task);
		return;
	}
	request->step = await_invalidations;
	await_invalidations(request);
}

static void inform(struct cache_request *local, const struct http_response *response)
{
	struct relay_request *request = request_of(local);
	struct cache_request *outer = request->order->cache;

	if (!request->resuming)
		outer->inform(outer, response);
}

static void ask_cache(struct relay_request *request)
{
	if (!request->route.first && request->route.former && !request->local.only_if_cached) {
		request->upstream = request->route.former;
		request->local.upstream = &former_upstream;
	}
	cache_request_start(request->thread->relay->cache, &request->local);
}

void relay_fall_back(struct relay_request *request)
{
	if (request->holds_own_error && !request->resuming) {
		relay_respond(request, &request->response, request->held_body, CACHE_ERROR);
		return;
	}
	metric_add(&fell_back, 1);
	if (!request->route.is_second)
		request->local.confirm_after_ms = COPY_CONFIRM_MS;
	ask_cache(request);
}

static bool is_hot(struct relay_request *request)
{
	struct relay_thread *thread = request->thread;
	const struct cache_request *local = &request->local;
	const struct http_request *asked = local->request;
	unsigned rate = thread->relay->settings->hot_rate;

	if (!rate || !http_request_is(asked, "GET"))
		return false;

	struct slice target = local->key_target(local->zone, asked->target, local->arena);
	uint64_t hash = XXH3_64bits_withSeed(target.data, target.length,
					     XXH3_64bits(asked->host.data, asked->host.length));

	return relay_sketch_count(&thread->sketch, hash, loop_now_ms()) > rate &&
	       !http_fields_list_has(&asked->fields, HTTP_CACHE_CONTROL, SLICE("only-if-cached")) &&
	       purge_log_sync(thread->relay->purges, &local->asker) == PURGE_IN_SYNC;
}

/* False if no other owner is up to take the copy from. */
static bool keep_hot(struct relay_request *request)
{
	const struct relay_route *route = &request->route;

	request->upstream = relay_peer_is_up(route->first) ? route->first : route->second;
	if (!relay_peer_is_up(request->upstream))
		return false;
	metric_add(&kept_hot, 1);
	request->local.upstream = &hot_upstream;
	request->local.confirm_after_ms = COPY_CONFIRM_MS;
	ask_cache(request);
	return true;
}

/* At most one a millisecond, which a busy worker does not feel. */
static void sample_for_skew(struct relay_request *request)
{
	struct relay_thread *thread = request->thread;
	const struct cache_request *local = &request->local;

	if (thread->sampled_ms == loop_now_ms() || !local->zone->replicas || !is_read(local))
		return;
	thread->sampled_ms = loop_now_ms();
	skew_note(&thread->relay->skew, local->zone->name, local->zone->shards_by_url,
		  local->request, thread->sampled_ms);
}

static void serve_client(struct relay_request *request)
{
	sample_for_skew(request);
	/* The node that the client came to knows better where these belong. */
	if (request->order->has_hopped &&
	    (request->route.first || !is_read(&request->local) || is_hot(request)))
		relay_refuse(request, "declined");
	else if (!request->route.first || !is_read(&request->local))
		ask_cache(request);
	else if (!is_hot(request) || !keep_hot(request))
		relay_hop(request);
}

static void serve_peer(struct relay_request *request, const struct relay_claim *claim)
{
	struct cache_request *local = &request->local;

	local->asker = request->order->cache->asker = claim->position;
	local->asker_is_peer = true;
	local->asker_keeps = claim->kind != RELAY_RELAY;
	local->verbatim = claim->kind > RELAY_TIER;
	local->only_if_cached = claim->kind == RELAY_CACHED;
	if (claim->kind == RELAY_REPLICATE) {
		relay_pull_replica(request);
	} else if (claim->kind == RELAY_INVALIDATE) {
		cache_invalidate(request->thread->relay->cache, local);
		relay_acknowledge(&request->response, local->arena);
		relay_respond(request, &request->response, NULL, CACHE_PASS);
	} else {
		ask_cache(request);
	}
}

static void run(struct task *task)
{
	struct relay_request *request = CONTAINER_OF(task, struct relay_request, task);

	if (request->step)
		request->step(request);
}

void relay_request_start(struct relay_order *order)
{
	struct cache_request *outer = order->cache;
	struct relay_request *request = arena_allocate_zeroed(outer->arena, sizeof(*request));

	order->request = request;
	if (!request) {
		struct http_response response;
		struct body *body =
			http_reply_init(&response, outer->arena, 503, "out-of-memory", SLICE(""));

		outer->outcome = CACHE_ERROR;
		outer->respond(outer, &response, body);
		return;
	}
	request->thread = relay_thread();
	request->order = order;
	request->local = *outer;
	request->local.forward = forward;
	request->local.inform = inform;
	request->local.respond = respond;
	task_init(&request->task, run);
	list_init(&request->invalidations);
	if (outer->zone->replicas)
		request->route = relay_route(request->thread, outer->zone, outer->request);
	if (order->claim)
		serve_peer(request, order->claim);
	else
		serve_client(request);
}

void relay_request_finish(struct relay_order *order)
{
	struct relay_request *request = order->request;

	if (!request)
		return;
	pacer_stop(request->pacer);
	origin_fetch_close(request->fetch);
	cache_request_finish(&request->local);
	relay_abandon_invalidations(request);
	task_cancel(&request->task);
	order->request = NULL;
}

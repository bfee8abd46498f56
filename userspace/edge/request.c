#include "edge/request.h"

#include "base/clock.h"
#include "base/metrics.h"
#include "edge/prefetch/prefetch.h"
#include "edge/proxies.h"
#include "edge/worker.h"
#include "http/reply.h"
#include "purge/feed/feed.h"
#include "relay/decision.h"
#include "relay/relay.h"
#include "relay/sockmap/client.h"
#include "zone/access/pacer.h"
#include "zone/purge_method.h"
#include "zone/route/route.h"

#define STATUS_CLIENT_LEFT 499
#define ALLOWED_METHODS SLICE("GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS")

METRIC_COUNTER(misdirected, "ringside_misdirected_requests_total", "",
	       "Requests for a Host that no zone has.");

/* It lives in the exchange's arena. */
struct request {
	struct worker *worker;
	struct http_exchange *exchange;
	struct zone_set_reference *reference;
	struct zone_runtime *runtime; /* NULL for a Host of no zone; its route's, once it has one */
	struct variables variables;
	const struct zone_page *page; /* what a route answers with, or NULL */
	struct cache_request cache; /* its `runtime` is set once the cache has been asked */
	struct relay_order relay; /* in a cluster; its `claim` is set for a peer's request */
	struct slice given_target;
	struct http_request *as_given; /* only in a zone that prefetches */
	bool was_redirected, is_purge;
	struct pending_purge *purge;
	struct pacer *pacer;
	bool tokens_removed;

	int64_t started_us;
	struct traffic_sample sample; /* its status is 0 until the response */
	struct slice cache_status;
};

struct pending_purge {
	struct request *request;
	struct purge_rules rules;
	struct purge_request submission;
	struct task done;
};

enum progress {
	NEXT_STEP,
	TAKEN, /* it has been answered, or will be */
};

/* The last line is this node's; those before it come from caches nearer the origin. */
static struct slice own_cache_status(const struct http_response *response)
{
	for (uint32_t i = response->fields.count; i--;)
		if (response->fields.items[i].id == HTTP_CACHE_STATUS)
			return response->fields.items[i].value;
	return SLICE("");
}

/* The same from the client's own node and from the owner, which has been told who the client is. */
static struct variables *variables_of(struct request *request)
{
	struct http_exchange *exchange = request->exchange;
	struct variables *variables = &request->variables;

	variables->arena = &exchange->arena;
	variables->countries = request->reference->zone_set->config->countries;
	variables->client = exchange->client;
	variables->host = exchange->request.host;
	variables->secure = exchange->secure;
	return variables;
}

static struct body *show_page(const struct zone_page *page, struct http_response *response,
			      struct arena *arena)
{
	struct memory_body *body = arena_allocate(arena, sizeof(*body));

	http_fields_remove(&response->fields, HTTP_CONTENT_TYPE);
	http_fields_add(&response->fields, HTTP_CONTENT_TYPE, page->type);
	response->content_length = page->body.length;
	return body && page->body.length ? memory_body_init(body, page->body, NULL) : NULL;
}

static struct body *apply_zone(struct request *request, struct http_response *response,
			       struct body *body)
{
	struct http_exchange *exchange = request->exchange;
	const struct zone *zone = request->runtime->zone;
	unsigned outcome = request->sample.outcome;
	const struct zone_page *page = request->page;

	/* Whoever purges needs the reason for a failure, and not a page for visitors. */
	if (!page && !request->is_purge && (outcome == CACHE_ERROR || outcome == TRAFFIC_LOCAL))
		page = zone_error_page(zone, response->status);
	if (zone->route && outcome != TRAFFIC_LOCAL)
		route_restore_prefix(zone->route, exchange->request.host, &response->fields);
	if (page && http_status_allows_body(response->status))
		body = show_page(page, response, &exchange->arena);
	request->variables.outcome = traffic_outcome_name(outcome);
	forward_hide_surrogate_fields(&exchange->request, response);
	zone_deliver(zone, &exchange->request, response, variables_of(request));
	return pacer_start(&request->pacer, &zone->limits, body, &exchange->arena);
}

/* An owner gives a peer's kernel small hits and the zone's own answers, and declines the rest. */
static void consider_sockmap(struct request *request, const struct http_response *response)
{
	struct http_exchange *exchange = request->exchange;
	const struct node_facts *facts = &request->worker->node->facts;
	bool suits = request->runtime && sockmap_suits_zone(request->runtime->zone) &&
		     sockmap_suits_response(&exchange->request, response);
	bool is_hit = request->sample.outcome == CACHE_HIT;

	if (exchange->client_announced)
		exchange->declined =
			!suits || (!is_hit && request->sample.outcome != TRAFFIC_LOCAL);
	else if (suits && is_hit && request->relay.is_from_first_owner)
		sockmap_client_offer(
			&(struct sockmap_worker){ facts->sockmap, facts->cluster, facts->relay,
						  facts->config->cluster, request->worker->index },
			exchange, &request->runtime->cache,
			request->reference->zone_set->generation, request->relay.purge_sequence);
}

/* Every response leaves through here. */
static void deliver(struct request *request, struct http_response *response, struct body *body)
{
	struct http_exchange *exchange = request->exchange;

	if (request->worker->node->access_log)
		request->cache_status = own_cache_status(response);
	if (request->runtime && !request->relay.claim)
		body = apply_zone(request, response, body);
	if (exchange->arena.overflowed) {
		body = http_reply_init(response, &exchange->arena, 503, "out-of-memory", SLICE(""));
		request->sample.outcome = CACHE_ERROR;
	}
	if (exchange->client_announced ||
	    (exchange->reused_connection && request->worker->node->facts.sockmap))
		consider_sockmap(request, response);
	request->sample.status = response->status;
	request->sample.latency_us = (uint64_t)(clock_monotonic_us() - request->started_us);
	http_exchange_respond(exchange, response, body);
}

/* `fields` may be NULL. */
static enum progress reply_with(struct request *request, unsigned status, const char *detail,
				const char *text, const struct http_fields *fields)
{
	struct http_response response;
	struct body *body = http_reply_init(&response, &request->exchange->arena, status, detail,
					    slice_from_string(text));

	if (!http_status_allows_body(status)) {
		http_fields_remove(&response.fields, HTTP_CONTENT_TYPE);
		response.content_length = 0;
		body = NULL;
	}
	if (fields)
		http_fields_append_all(&response.fields, fields);
	deliver(request, &response, body);
	return TAKEN;
}

static enum progress reply(struct request *request, unsigned status, const char *detail,
			   const char *text)
{
	return reply_with(request, status, detail, text, NULL);
}

static enum progress reply_with_methods(struct request *request, unsigned status,
					const char *detail, const char *text)
{
	struct http_fields fields;

	http_fields_init(&fields, &request->exchange->arena);
	http_fields_add_named(&fields, SLICE("Allow"), ALLOWED_METHODS);
	return reply_with(request, status, detail, text, &fields);
}

/* The node that a client came to admits, decorates, counts and logs; a peer only supplies. */
static enum progress identify_peer(struct request *request)
{
	struct http_exchange *exchange = request->exchange;

	if (!exchange->peer)
		return NEXT_STEP;

	struct relay_claim *claim = arena_allocate(&exchange->arena, sizeof(*claim));
	enum relay_sender sender = claim ? relay_identify(exchange, claim) : RELAY_FROM_STRANGER;
	struct http_response response;

	request->relay.has_hopped = true;
	if (sender == RELAY_FROM_CLIENT)
		return NEXT_STEP;
	if (sender == RELAY_FROM_STRANGER) {
		exchange->client = exchange->peer;
		exchange->client_announced = false;
		return reply(request, 403, "not-a-peer", "this port is for the cluster's members");
	}
	request->relay.claim = claim;
	if (claim->kind != RELAY_PING)
		return NEXT_STEP;
	relay_acknowledge(&response, &exchange->arena);
	deliver(request, &response, NULL);
	return TAKEN;
}

static enum progress identify_client(struct request *request)
{
	const struct config *config = request->reference->zone_set->config;
	struct cache_request *cache = &request->cache;

	if (request->relay.claim)
		return NEXT_STEP;
	cache->asker_keeps =
		feed_take_position(config, &request->exchange->request.fields, &cache->asker);
	if (proxies_identify_client(&config->trusted_proxies, request->exchange,
				    cache->asker_keeps))
		return NEXT_STEP;
	return reply(request, 400, "bad-forwarded-for", "X-Forwarded-For must list addresses");
}

/* A redirected request is for the host that the client first asked for, in keys and purges too. */
static enum progress undo_redirect(struct request *request)
{
	if (!request->worker->node->facts.relay || request->relay.claim)
		return NEXT_STEP;

	struct slice host = relay_redirected_from(request->exchange->request.host);
	struct zone_runtime *runtime =
		host.length ? zone_set_find_by_host(request->reference->zone_set, host) : NULL;

	request->was_redirected = runtime && runtime->zone->sharding == ZONE_REDIRECT;
	if (request->was_redirected)
		request->exchange->request.host = host;
	return NEXT_STEP;
}

static enum progress find_zone(struct request *request)
{
	request->runtime = zone_set_find_by_host(request->reference->zone_set,
						 request->exchange->request.host);
	if (request->runtime)
		return NEXT_STEP;
	metric_add(&misdirected, 1);
	return reply(request, 421, "unknown-host", "no zone has this host");
}

/* TRACE would show a client the fields that its zone adds for the origin, secrets included. */
static enum progress check_method(struct request *request)
{
	const struct http_request *asked = &request->exchange->request;

	if (http_request_is(asked, "CONNECT") || http_request_is(asked, "TRACE"))
		return reply_with_methods(request, 405, "method", "this method is not forwarded");
	if (!slice_equal(asked->target, SLICE("*")))
		return NEXT_STEP;
	if (http_request_is(asked, "OPTIONS"))
		return reply_with_methods(request, 204, "options", NULL);
	return reply(request, 400, "bad-target", "only OPTIONS takes the target *");
}

static void answer_purge(struct task *task)
{
	struct pending_purge *purge = CONTAINER_OF(task, struct pending_purge, done);
	const struct purge_request *submission = &purge->submission;

	if (submission->result == PURGE_DONE)
		reply(purge->request, 200, "purged", "purged");
	else
		reply(purge->request, purge_result_status(submission->result), "purge-failed",
		      submission->error.text);
}

static enum progress start_purge(struct request *request)
{
	struct arena *arena = &request->exchange->arena;
	struct pending_purge *purge = arena_allocate_zeroed(arena, sizeof(*purge));
	const struct http_request *asked = &request->exchange->request;
	struct purge_rules rules;
	const char *problem = purge_method_parse(&rules, request->runtime->zone, asked, arena);

	request->is_purge = true;
	if (problem || arena->overflowed)
		return reply(request, 400, "purge-failed", problem);
	request->purge = purge;
	purge->request = request;
	purge->rules = rules;
	task_init(&purge->done, answer_purge);
	purge_log_submit(request->worker->node->facts.purges, &purge->submission, rules.items,
			 rules.count, &purge->done);
	return TAKEN;
}

/* A refusal sends the peer to its own cache, which has the route that it chose. */
static enum progress take_decision(struct request *request)
{
	struct relay_decision decision;
	bool is_understood = relay_decision_get(&request->exchange->request.fields, &decision);
	const struct route *route = route_with_id(request->runtime->zone, decision.route_id);

	if (!is_understood || (decision.route_id.length && !route))
		return reply(request, 421, "unknown-route", "this node's zone has no such route");
	request->runtime = zone_runtime_of_route(request->runtime, route);
	request->variables.request_id = decision.request_id;
	return NEXT_STEP;
}

static void tell_decision(struct request *request)
{
	const struct zone *zone = request->runtime->zone;
	struct relay_decision decision = { zone->route ? zone->route->id : SLICE(""), SLICE("") };

	if (zone->request_headers.variables & 1U << VARIABLE_REQUEST_ID)
		decision.request_id = variables_request_id(&request->variables);
	relay_decision_set(&request->exchange->request.fields, &decision);
}

/* Admission takes out the tokens and fields that the viewer's next segments must be judged by. */
static void keep_as_given(struct request *request)
{
	struct http_exchange *exchange = request->exchange;

	request->as_given = arena_allocate(&exchange->arena, sizeof(*request->as_given));
	if (!request->as_given)
		return;
	*request->as_given = exchange->request;
	http_fields_init(&request->as_given->fields, &exchange->arena);
	http_fields_append_all(&request->as_given->fields, &exchange->request.fields);
}

static enum progress admit(struct request *request)
{
	struct zone_answer answer;

	if (request->relay.claim)
		return take_decision(request);
	request->given_target = request->exchange->request.target;
	if (request->runtime->zone->has_prefetch)
		keep_as_given(request);

	enum zone_verdict verdict = zone_admit(request->runtime->zone, request->exchange,
					       variables_of(request), &answer);

	request->tokens_removed = true;
	request->runtime = zone_runtime_of_route(request->runtime, answer.route);
	if (verdict == ZONE_PURGE)
		return start_purge(request);
	if (verdict == ZONE_ANSWER) {
		request->page = answer.page;
		return reply_with(request, answer.response.status, answer.detail, answer.text,
				  &answer.response.fields);
	}
	if (request->worker->node->facts.relay)
		tell_decision(request);
	return NEXT_STEP;
}

/* Before the cache, where a request that has come round would wait for its own fill. */
static enum progress check_hops(struct request *request)
{
	struct http_request *asked = &request->exchange->request;

	if (forward_is_loop(&request->worker->node->identity, asked))
		return reply(request, 508, "proxy_loop_detected",
			     "the origin of this zone leads back to this node");
	if (!forward_count_hop(asked))
		return reply_with_methods(request, 204, "max-forwards", NULL);
	return NEXT_STEP;
}

static enum progress redirect_to_owner(struct request *request)
{
	struct arena *arena = &request->exchange->arena;
	struct http_fields fields;

	if (request->runtime->zone->sharding != ZONE_REDIRECT ||
	    !request->worker->node->facts.relay || request->relay.has_hopped ||
	    request->was_redirected || request->cache.asker_keeps)
		return NEXT_STEP;

	struct slice location = relay_redirect(&request->runtime->cache, request->exchange,
					       request->given_target, arena);

	if (!location.length)
		return NEXT_STEP;
	http_fields_init(&fields, arena);
	http_fields_add(&fields, HTTP_LOCATION, location);
	return reply_with(request, 307, "owner-redirect", "another node has this", &fields);
}

static void forward(struct cache_request *cache, struct http_request *outgoing)
{
	struct request *request = CONTAINER_OF(cache, struct request, cache);

	forward_stamp(&request->worker->node->identity, outgoing, request->exchange->client,
		      cache->secure);
	feed_stamp(request->worker->node->facts.feed, &cache->asker, &outgoing->fields);
	relay_decision_remove(&outgoing->fields);
	zone_forward(request->runtime->zone, outgoing, variables_of(request));
}

static void inform(struct cache_request *cache, const struct http_response *response)
{
	http_exchange_inform(CONTAINER_OF(cache, struct request, cache)->exchange, response);
}

static void respond(struct cache_request *cache, struct http_response *response, struct body *body)
{
	struct request *request = CONTAINER_OF(cache, struct request, cache);

	request->sample.outcome = cache->outcome;
	if (request->as_given && request->runtime->zone->prefetch.segments)
		prefetch_notice(&(struct prefetch_viewer){ request->worker->node, request->runtime,
							   request->as_given,
							   request->exchange->client,
							   cache->secure },
				response, cache->outcome);
	deliver(request, response, body);
}

static enum progress ask_cache(struct request *request)
{
	struct http_exchange *exchange = request->exchange;
	struct cache_request *cache = &request->cache;

	if (exchange->arena.overflowed)
		return reply(request, 503, "out-of-memory", NULL);
	zone_runtime_prepare_request(request->runtime, cache, &exchange->request, &exchange->arena);
	cache->body = exchange->request_body;
	cache->secure = exchange->secure;
	cache->only_if_cached = exchange->client_announced;
	cache->forward = forward;
	cache->inform = inform;
	cache->respond = respond;
	request->sample.outcome = CACHE_MISS; /* stands if the client leaves while it waits */
	if (!request->worker->node->facts.relay) {
		cache_request_start(request->worker->node->facts.cache, cache);
		return TAKEN;
	}
	request->relay.cache = cache;
	request->relay.client = exchange->client;
	request->relay.may_splice = exchange->takes_pipes;
	relay_request_start(&request->relay);
	return TAKEN;
}

static enum progress (*const steps[])(struct request *request) = {
	identify_peer, identify_client, undo_redirect,	   find_zone, check_method,
	admit,	       check_hops,	redirect_to_owner, ask_cache,
};

void request_start(struct http_handler *handler, struct http_exchange *exchange)
{
	struct worker *worker = CONTAINER_OF(handler, struct worker, handler);

	/* Probes are in no log and no zone's figures. */
	exchange->handler_state = NULL;
	if (parts_answer(worker->node, exchange))
		return;

	struct request *request = arena_allocate(&exchange->arena, sizeof(*request));

	exchange->handler_state = request;
	if (!request) {
		http_exchange_reply(exchange, 503, "out-of-memory", SLICE(""));
		return;
	}
	*request = (struct request){
		.worker = worker,
		.exchange = exchange,
		.reference = worker_begin_request(worker),
		.relay.came_in_plaintext = !exchange->secure,
		.started_us = clock_monotonic_us(),
		.sample.outcome = TRAFFIC_LOCAL,
	};
	for (size_t i = 0; i < ARRAY_LENGTH(steps) && steps[i](request) == NEXT_STEP; i++)
		continue;
}

static void write_log(struct request *request, struct access_log *log)
{
	struct http_exchange *exchange = request->exchange;
	const struct http_request *asked = &exchange->request;
	const struct config *config = request->reference->zone_set->config;
	struct slice referer = http_fields_get(&asked->fields, HTTP_REFERER);
	struct access_entry entry = {
		.wall_ms = clock_wall_ms(),
		.duration_us = (uint64_t)(clock_monotonic_us() - request->started_us),
		.client = exchange->client,
		.secure = exchange->secure,
		.version = asked->version,
		.zone = request->runtime ? request->runtime->zone->name : SLICE(""),
		.method = asked->method,
		.host = asked->host,
		.target =
			request->tokens_removed || !config->has_tokens ? asked->target : SLICE("-"),
		.referer = config_redact_url(config, referer, &exchange->arena),
		.user_agent = http_fields_get(&asked->fields, HTTP_USER_AGENT),
		.cache_status = request->cache_status,
		.sample = request->sample,
	};

	access_log_write(log, request->worker->index, &entry);
}

static void account(struct request *request, bool complete)
{
	struct traffic_sample *sample = &request->sample;
	struct worker *worker = request->worker;

	sample->complete = complete;
	sample->body_bytes = request->exchange->body_bytes_sent;
	if (!sample->status) {
		sample->status = STATUS_CLIENT_LEFT;
		sample->latency_us = (uint64_t)(clock_monotonic_us() - request->started_us);
	}
	if (request->runtime)
		traffic_count(request->runtime->traffic, worker->index, sample);
	if (worker->node->access_log)
		write_log(request, worker->node->access_log);
}

void request_finish(struct http_handler *handler, struct http_exchange *exchange, bool complete)
{
	struct request *request = exchange->handler_state;

	if (!request)
		return;
	if (!request->relay.claim && !exchange->declined)
		account(request, complete);
	if (exchange->peer)
		relay_count_sent(exchange, request->relay.came_in_plaintext);
	pacer_stop(request->pacer);
	if (request->purge) {
		purge_notices_post(&request->worker->node->purge_notices, exchange->client,
				   request->sample.status, request->purge->rules.items,
				   request->purge->rules.count);
		purge_request_abandon(&request->purge->submission);
		task_cancel(&request->purge->done);
	}
	if (request->relay.cache)
		relay_request_finish(&request->relay);
	else if (request->cache.zone)
		cache_request_finish(&request->cache);
	worker_end_request(CONTAINER_OF(handler, struct worker, handler), request->reference);
}

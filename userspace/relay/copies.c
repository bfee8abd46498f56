/*
 * Replicas are offered by the first owner and pulled by the second through its own cache, so that
 * they are checked against purges, validated and completed like anything else that it has fetched.
 */
#include <stdlib.h>
#include <xxhash.h>

#include "base/clock.h"
#include "base/metrics.h"
#include "cache/object.h"
#include "relay/private.h"
#include "relay/subrequest.h"
#include "zone/access/pacer.h"

#define MAX_RUNNING_COPIES 32 /* for each thread */
#define MIN_COPY_COST_BYTES (32 * KIB)
#define BURST_US 1000000

#define REPLICAS_METRIC(result)                                                                \
	METRIC_COUNTER(replicas_##result, "ringside_replicas_total", "result=\"" #result "\"", \
		       "Copies that this node offered to second owners, or put off.")
REPLICAS_METRIC(made);
REPLICAS_METRIC(failed);
REPLICAS_METRIC(throttled);

struct offer {
	struct relay_subrequest subrequest;
	struct relay_thread *thread;
	_Atomic uint32_t *mark;
};

struct invalidation {
	struct relay_subrequest subrequest;
	struct relay_request *waiter; /* or NULL */
	struct list link;
};

static uint64_t hash_text(uint64_t hash, struct slice text)
{
	return XXH3_64bits_withSeed(text.data, text.length, hash);
}

/* A revalidation changes Date, so the replica is refreshed as often as the original. */
static uint64_t hash_version(const struct relay_request *request,
			     const struct http_response *response)
{
	const struct cache_request *local = &request->local;
	const struct http_fields *fields = &response->fields;
	uint64_t facts[] = { (uint64_t)request->route.second->lease, local->secure,
			     response->content_length, 0 };
	struct range part;

	if (range_parse_content(http_fields_get(fields, HTTP_CONTENT_RANGE), &part, &facts[2]))
		facts[3] = 1 + (part.end - 1) / OBJECT_MAX_CHUNK_BYTES;

	uint64_t hash = hash_text(XXH3_64bits(facts, sizeof(facts)), local->request->host);

	hash = hash_text(hash,
			 local->key_target(local->zone, local->request->target, local->arena));
	hash = hash_text(hash, http_fields_get(fields, HTTP_ETAG));
	return hash_text(hash, http_fields_get(fields, HTTP_DATE));
}

static bool pay_for_copy(struct relay *relay, uint64_t length)
{
	uint64_t bytes = length == HTTP_LENGTH_UNKNOWN ? MIB : MAX(length, MIN_COPY_COST_BYTES);
	double cost_s = (double)bytes / (double)relay->settings->replication_bytes_per_s;
	int64_t now_us = clock_monotonic_us(), due_us = relay->replication_due_us;

	return due_us <= now_us + BURST_US &&
	       atomic_compare_exchange_strong(&relay->replication_due_us, &due_us,
					      MAX(due_us, now_us) + (int64_t)(cost_s * 1e6));
}

static void end_offer(struct relay_subrequest *subrequest, enum relay_subrequest_result result)
{
	struct offer *offer = CONTAINER_OF(subrequest, struct offer, subrequest);

	metric_add(result == RELAY_SUBREQUEST_DONE ? &replicas_made : &replicas_failed, 1);
	if (result != RELAY_SUBREQUEST_DONE)
		*offer->mark = 0;
	offer->thread->running_copies--;
	free(offer);
}

/* The client's fields choose the variant and the range, but its conditions are its own. */
static void send_offer(struct relay_request *request, struct offer *offer)
{
	struct http_request wanted = *request->local.request;
	struct relay_claim claim = relay_claim_for(request, RELAY_REPLICATE);

	http_fields_init(&wanted.fields, request->local.arena);
	http_fields_for_each(field, &request->local.request->fields) {
		if (field->id != HTTP_IF_NONE_MATCH && field->id != HTTP_IF_MODIFIED_SINCE &&
		    field->id != HTTP_CACHE_CONTROL && field->id != HTTP_PRAGMA)
			http_fields_append(&wanted.fields, field);
	}
	request->thread->running_copies++;
	relay_subrequest_start(&offer->subrequest, request->route.second->secure, &wanted, &claim,
			       end_offer);
}

void relay_offer_replica(struct relay_request *request, const struct http_response *response)
{
	struct relay_thread *thread = request->thread;

	if (!http_request_is(request->local.request, "GET") || response->status == 416 ||
	    !relay_peer_is_up(request->route.second))
		return;

	uint64_t hash = hash_version(request, response);
	_Atomic uint32_t *mark = &thread->relay->replica_marks[hash % RELAY_REPLICA_MARKS];
	uint32_t fingerprint = (uint32_t)(hash >> 32) | 1;

	if (*mark == fingerprint)
		return;
	if (thread->running_copies == MAX_RUNNING_COPIES ||
	    !pay_for_copy(thread->relay, response->content_length)) {
		metric_add(&replicas_throttled, 1);
		return;
	}

	struct offer *offer = malloc(sizeof(*offer));

	if (!offer)
		return;
	*offer = (struct offer){ .thread = thread, .mark = mark };
	*mark = fingerprint;
	send_offer(request, offer);
}

/* A fill goes only as far as its reader does. */
static void read_replica(struct relay_request *request)
{
	struct body *body = request->held_body;
	struct body_piece piece;
	enum body_status status = body ? body_peek(body, MIB, &piece) : BODY_END;

	if (status == BODY_READY) {
		body_consume(body, piece.length);
		task_yield(&request->task);
	} else if (status == BODY_FAILED) {
		relay_refuse(request, "no-copy");
	} else if (status == BODY_END) {
		relay_acknowledge(&request->response, request->local.arena);
		relay_respond(request, &request->response, NULL, CACHE_PASS);
	}
}

static void take_replica(struct cache_request *local, struct http_response *response,
			 struct body *body)
{
	struct relay_request *request = relay_request_of(local);
	struct zone_limits limits = {
		.bandwidth_bytes_per_s = request->thread->relay->settings->replication_bytes_per_s,
	};

	(void)response;
	if (local->outcome == CACHE_ERROR || local->outcome == CACHE_PASS) {
		relay_refuse(request, "no-copy");
		return;
	}
	request->held_body = pacer_start(&request->pacer, &limits, body, local->arena);
	if (request->held_body)
		request->held_body->consumer = &request->task;
	request->step = read_replica;
	task_schedule(&request->task);
}

void relay_pull_replica(struct relay_request *request)
{
	struct cache_request *local = &request->local;

	request->upstream = request->route.first;
	local->upstream = &relay_replica_upstream;
	local->confirm_after_ms = 1;
	local->respond = take_replica;
	cache_request_start(request->thread->relay->cache, local);
}

static void end_invalidation(struct relay_subrequest *subrequest,
			     enum relay_subrequest_result result)
{
	struct invalidation *invalidation =
		CONTAINER_OF(subrequest, struct invalidation, subrequest);

	(void)result;
	if (invalidation->waiter) {
		list_remove(&invalidation->link);
		task_schedule(&invalidation->waiter->task);
	}
	free(invalidation);
}

static void send_invalidation(struct relay_peer *peer, const struct http_request *url,
			      struct relay_request *waiter)
{
	struct invalidation *invalidation =
		relay_peer_is_up(peer) ? malloc(sizeof(*invalidation)) : NULL;

	if (!invalidation)
		return;
	invalidation->waiter = waiter;
	if (waiter)
		list_append(&waiter->invalidations, &invalidation->link);
	relay_subrequest_start(&invalidation->subrequest, peer->secure, url,
			       &(struct relay_claim){ .kind = RELAY_INVALIDATE }, end_invalidation);
}

void relay_spread_invalidation(struct cache_observer *observer, struct cache_request *cause,
			       const struct cache_zone *zone, const struct http_request *url)
{
	(void)observer;
	if (!zone->replicas)
		return;

	struct relay_route route = relay_route(relay_thread(), zone, url);
	struct relay_request *waiter = relay_request_of(cause);

	send_invalidation(route.first, url, waiter);
	if (zone->replicas > 1 || (route.first && route.first->is_off))
		send_invalidation(route.second, url, waiter);
	if (route.former != route.second || zone->replicas == 1)
		send_invalidation(route.former, url, waiter);
}

void relay_abandon_invalidations(struct relay_request *request)
{
	struct list *link;

	while ((link = list_pop(&request->invalidations)))
		CONTAINER_OF(link, struct invalidation, link)->waiter = NULL;
}

/* Looks a request up, and decides whether what is stored will do. */
#include "base/clock.h"
#include "base/metrics.h"
#include "base/random.h"
#include "cache/coherence.h"
#include "cache/rules/validation.h"
#include "cache/serve/steps.h"

#define MAX_RESTARTS 4 /* then the origin answers it as it was asked */

METRIC_COUNTER(early_refreshes, "ringside_cache_early_refreshes_total", "",
	       "Hits that asked for a refresh shortly before their object would expire.");

void serve_restart(struct cache_transaction *transaction)
{
	delivery_close(&transaction->delivery);
	fill_leave(&transaction->fill);
	lookup_close(&transaction->lookup);
	transaction->measured.object = NULL;
	if (++transaction->restarts <= MAX_RESTARTS) {
		serve_look_up(transaction);
	} else if (transaction->demand.only_if_cached) {
		serve_report_failure(transaction,
				     (struct origin_failure){ 502, "object-keeps-changing" });
	} else {
		transaction->status = (struct cache_status){ .forwarded = "partial" };
		serve_forward(transaction, FILL_PASS);
	}
}

/* Whether the store has what this request needs of an object. */
static bool has_wanted_chunks(const struct cache_transaction *transaction,
			      const struct object *object)
{
	const struct http_fields *fields = &request_of(transaction)->fields;
	struct catalog *catalog = &transaction->cache->catalog;
	struct range_set set = { 0 };

	if (transaction->lookup.head_suffices)
		return true;
	if (!validation_range_applies(fields, &object->content.fields, clock_wall_ms() / 1000) ||
	    range_resolve(http_fields_get(fields, HTTP_RANGE), object->content.length, &set) ==
		    RANGE_WHOLE)
		return catalog_has_all_chunks(catalog, object);
	for (size_t i = 0; i < set.count; i++)
		if (!catalog_has_range(catalog, object, set.parts[i]))
			return false;
	return true;
}

/* A chunk could not be had before, so the origin is asked before another response is begun. */
static bool might_be_cut(const struct cache_transaction *transaction, const struct object *object)
{
	return atomic_load_explicit(&object->doubted, memory_order_relaxed) &&
	       !has_wanted_chunks(transaction, object);
}

/* Serves what is stored in place of the origin's failure, if that is allowed. */
bool serve_stand_in(struct cache_transaction *transaction, unsigned origin_status)
{
	struct object *object = transaction->lookup.object;
	int64_t now_ms = clock_wall_ms();

	if (!object ||
	    object_check_purges(object, transaction->cache->catalog.purges) == PURGE_HARD ||
	    coherence_withholds(transaction, object) || might_be_cut(transaction, object))
		return false;

	struct freshness freshness = object_freshness(object);

	if (!freshness_covers_failure(&freshness, &transaction->demand, origin_status, now_ms))
		return false;
	transaction->status.collapsed = false;
	transaction->status.detail = "origin-failing";
	serve_deliver_stored(transaction, CACHE_STALE, now_ms);
	return true;
}

/* An answer to HEAD is not validated or served stale: another costs the origin no more. */
static bool is_usable_head(const struct cache_transaction *transaction, const struct object *object)
{
	struct freshness freshness = object_freshness(object);

	return freshness_decide(&freshness, &transaction->demand, clock_wall_ms()) ==
		       FRESHNESS_USE_FRESH &&
	       !coherence_demands_validation(transaction, object) &&
	       !delivery_must_inflate(object, request_of(transaction));
}

/* An object whose missing chunks cannot be fetched is of use only whole. */
static bool is_usable(struct cache_transaction *transaction, const struct object *object)
{
	const struct object_content *content = &object->content;

	if (content->kind == OBJECT_HEAD)
		return is_usable_head(transaction, object);
	/* Earlier releases took a part for the whole if it came as a 200. */
	if (http_fields_has(&content->fields, HTTP_CONTENT_RANGE)) {
		struct http_response stored = object_response(object);

		if (!range_locate(&stored, &(struct range){ 0 }, &(uint64_t){ 0 }))
			return false;
	}
	if (content->flags & OBJECT_REFILLABLE && !transaction->demand.only_if_cached)
		return true;
	return transaction->lookup.head_suffices ||
	       catalog_has_all_chunks(&transaction->cache->catalog, object);
}

static void use_stored(struct cache_transaction *transaction, struct object *object)
{
	struct freshness freshness = object_freshness(object);
	int64_t now_ms = clock_wall_ms();

	if (coherence_demands_validation(transaction, object) ||
	    (live_is_outdated(&transaction->cache->live, object, now_ms) &&
	     !object_is_backing_off(object))) {
		coherence_drop_unprovable(transaction);
		serve_fetch(transaction, "stale");
		return;
	}
	if (might_be_cut(transaction, object)) {
		serve_fetch(transaction, "partial");
		return;
	}
	switch (freshness_decide(&freshness, &transaction->demand, now_ms)) {
	case FRESHNESS_USE_FRESH:
		if (object->content.kind == OBJECT_RESPONSE &&
		    freshness_refresh_early(&freshness, now_ms, random_quick())) {
			metric_add(&early_refreshes, 1);
			serve_refresh_in_background(transaction);
		}
		serve_deliver_stored(transaction, CACHE_HIT, now_ms);
		break;
	case FRESHNESS_USE_STALE:
		serve_refresh_in_background(transaction);
		serve_deliver_stored(transaction, CACHE_STALE, now_ms);
		break;
	case FRESHNESS_VALIDATE_STALE:
		if (!object_is_backing_off(object) ||
		    !serve_stand_in(transaction, atomic_load(&object->failed_status)))
			serve_fetch(transaction, "stale");
		break;
	case FRESHNESS_VALIDATE_DEMANDED:
		serve_fetch(transaction, "request");
		break;
	}
}

static void decide(struct cache_transaction *transaction)
{
	struct lookup *lookup = &transaction->lookup;
	struct object *object = lookup->object;

	transaction->status = (struct cache_status){ 0 };
	if (lookup->variants)
		transaction->selector = lookup->selector;
	if (!object) {
		serve_fetch(transaction,
			    lookup->variants && !lookup->purged ? "vary-miss" : "uri-miss");
		return;
	}

	bool acceptable = transaction_accepts(transaction, object);
	const char *why = object->content.kind == OBJECT_HEAD ? "stale" : "partial";

	if (acceptable && is_usable(transaction, object)) {
		use_stored(transaction, object);
		return;
	}
	object_drop(object);
	lookup->object = NULL;
	transaction->demand.no_store |= !acceptable;
	serve_fetch(transaction, acceptable ? why : "request");
}

static void await_lookup(struct cache_transaction *transaction)
{
	if (lookup_continue(&transaction->lookup))
		decide(transaction);
}

void serve_look_up(struct cache_transaction *transaction)
{
	transaction->step = await_lookup;
	if (lookup_start(&transaction->lookup))
		decide(transaction);
}

static void await_purges(struct cache_transaction *transaction)
{
	transaction->step = await_purges;
	if (coherence_settle(transaction))
		serve_look_up(transaction);
}

/* Also for a body, an upgrade or a precondition that only an origin may evaluate. */
static bool bypasses_cache(const struct cache_request *request)
{
	const struct http_fields *fields = &request->request->fields;

	return request->zone->is_bypassed || request->body ||
	       http_fields_has(fields, HTTP_IF_MATCH) ||
	       http_fields_has(fields, HTTP_IF_UNMODIFIED_SINCE);
}

void cache_request_start(struct cache *cache, struct cache_request *request)
{
	const struct http_request *message = request->request;
	struct cache_transaction *transaction = transaction_create(cache, request);

	if (!transaction) {
		transaction_run_out_of_memory(request);
		return;
	}
	if (!request->zone->ignore_client_directives)
		freshness_parse_demand(&message->fields, &transaction->demand);
	transaction->demand.only_if_cached |= request->only_if_cached;
	transaction->demand.no_transform |= request->verbatim || !request->zone->compress;
	if (!http_request_is_read(message)) {
		transaction->status.forwarded = "method";
		serve_forward(transaction,
			      http_request_is(message, "POST") && !request->zone->is_bypassed
				      ? FILL_FORWARD
				      : FILL_PASS);
	} else if (bypasses_cache(request)) {
		transaction->status.forwarded = "bypass";
		serve_forward(transaction, FILL_PASS);
	} else {
		await_purges(transaction);
	}
}

/*
 * The steps of a request through the cache:
 *
 *	await_purges -> look_up -> decide -> deliver -> await_first_bytes -> respond
 *				    |          ^   \-> measure -> deliver
 *				  fetch -> await_head -> pass_response, an error or look_up
 *
 * A response that loses its object after it has begun goes on in resume/resume.c.
 */
#include "base/clock.h"
#include "base/metrics.h"
#include "base/random.h"
#include "cache/coherence.h"
#include "cache/partial.h"
#include "cache/resume/resume.h"
#include "cache/rules/validation.h"
#include "cache/waiting.h"

#define MAX_RELOOKUPS 3

#define MAX_SHARED_RESTARTS 2 /* then a request stops waiting for other requests' fetches */
#define MAX_RESTARTS 4 /* then the origin answers it as it was asked */

METRIC_COUNTER(early_refreshes, "ringside_cache_early_refreshes_total", "",
	       "Hits that asked for a refresh shortly before their object would expire.");

static void look_up(struct cache_transaction *transaction);
static void forward(struct cache_transaction *transaction, enum fill_purpose purpose);
static void refresh_in_background(struct cache_transaction *transaction);

static const struct http_request *request_of(const struct cache_transaction *transaction)
{
	return transaction->request->request;
}

static void report_failure(struct cache_transaction *transaction, struct origin_failure failure)
{
	transaction_reply(transaction->request, failure.status, failure.token,
			  failure.status == 400 ? "the request's body was cut short or malformed"
						: "no usable response came from the origin");
}

static void restart(struct cache_transaction *transaction)
{
	delivery_close(&transaction->delivery);
	fill_leave(&transaction->fill);
	lookup_close(&transaction->lookup);
	transaction->measured.object = NULL;
	if (++transaction->restarts <= MAX_RESTARTS) {
		look_up(transaction);
	} else if (transaction->demand.only_if_cached) {
		report_failure(transaction,
			       (struct origin_failure){ 502, "object-keeps-changing" });
	} else {
		transaction->status = (struct cache_status){ .forwarded = "partial" };
		forward(transaction, FILL_PASS);
	}
}

static void respond(struct cache_transaction *transaction, struct body *body)
{
	struct cache_request *request = transaction->request;
	struct http_response *response = &transaction->delivery.response;

	cache_status_add(&response->fields, &transaction->status);
	if (request->arena->overflowed) {
		transaction_run_out_of_memory(request);
		return;
	}
	transaction->step = resume_wake_body;
	transaction->delivery.reader.under_way = http_request_is(request->request, "GET");
	request->respond(request, response, body);
}

/* The stored object is of no use to this request, and stays for the others. */
static void pass_by_stored(struct cache_transaction *transaction)
{
	delivery_close(&transaction->delivery);
	object_drop(transaction->lookup.object);
	transaction->lookup.object = NULL;
	transaction->status = (struct cache_status){ .forwarded = "partial" };
	forward(transaction, FILL_PASS);
}

/* Until the head has gone out, a chunk that cannot be had need not cost the client its response. */
static void await_first_bytes(struct cache_transaction *transaction)
{
	struct chunk_reader *reader = &transaction->delivery.reader;
	enum body_status status = chunk_reader_prepare(reader);

	transaction->step = await_first_bytes;
	if (status == BODY_WAIT)
		return;
	if (reader->fetched && !transaction->status.forwarded) {
		transaction->status.forwarded = "partial";
		transaction->request->outcome = CACHE_MISS;
	}
	if (reader->failure == CHUNK_FAILURE_LOST ||
	    (reader->failure == CHUNK_FAILURE_CUT && !transaction->restarts))
		restart(transaction);
	else if (reader->failure == CHUNK_FAILURE_REFUSED)
		pass_by_stored(transaction);
	else if (reader->failure)
		report_failure(transaction, reader->origin_failure);
	else
		respond(transaction, transaction->delivery.body);
}

static void deliver(struct cache_transaction *transaction, const struct delivery_source *source,
		    enum cache_outcome outcome, int64_t now_ms);

/* Finds how long the origin's gzip is when inflated, and then delivers it. */
static void measure(struct cache_transaction *transaction)
{
	enum body_status status = delivery_measure(&transaction->delivery);

	transaction->step = measure;
	if (status == BODY_WAIT)
		return;

	struct delivery_source source = transaction->measured;

	object_hold(source.object);
	delivery_close(&transaction->delivery);
	if (status == BODY_FAILED && !transaction->demand.only_if_cached)
		pass_by_stored(transaction);
	else
		deliver(transaction, &source, transaction->request->outcome, clock_wall_ms());
	object_drop(source.object);
}

/* False if the source can be delivered as it is. */
static bool measure_first(struct cache_transaction *transaction,
			  const struct delivery_source *source)
{
	if (transaction->measured.object || transaction->request->verbatim ||
	    !delivery_lacks_length(source, request_of(transaction)))
		return false;
	transaction->measured = *source;
	if (delivery_start_measuring(&transaction->delivery, source))
		measure(transaction);
	else if (transaction->demand.only_if_cached)
		return false;
	else
		pass_by_stored(transaction);
	return true;
}

static void deliver(struct cache_transaction *transaction, const struct delivery_source *source,
		    enum cache_outcome outcome, int64_t now_ms)
{
	struct delivery *delivery = &transaction->delivery;
	struct freshness freshness = object_freshness(source->object);

	transaction->request->outcome = outcome;
	if (measure_first(transaction, source))
		return;
	transaction->status.has_ttl = outcome != CACHE_PASS;
	transaction->status.ttl_s = freshness_ttl_s(&freshness, now_ms);
	if (!delivery_open(delivery, source, &transaction->demand, now_ms)) {
		transaction_run_out_of_memory(transaction->request);
		return;
	}
	if (!delivery->body || !source->object->content.chunk_bytes)
		fill_leave(&transaction->fill);
	/* The head of a running fill's whole body goes out at once, however slowly that comes. */
	if (delivery->body && (!transaction->fill.fill || delivery->response.status == 206))
		await_first_bytes(transaction);
	else
		respond(transaction, delivery->body);
}

static void deliver_stored(struct cache_transaction *transaction, enum cache_outcome outcome,
			   int64_t now_ms)
{
	struct object *object = transaction->lookup.object;
	struct delivery_source source = { .object = object, .length = object->content.length };

	fill_leave(&transaction->fill);
	deliver(transaction, &source, outcome, now_ms);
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
static bool stand_in(struct cache_transaction *transaction, unsigned origin_status)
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
	deliver_stored(transaction, CACHE_STALE, now_ms);
	return true;
}

static void await_head(struct cache_transaction *transaction);

static void start_alone(struct cache_transaction *transaction, const struct fill_order *order)
{
	fill_leave(&transaction->fill);
	if (transaction->request->arena->overflowed || !fill_start_alone(order, &transaction->fill))
		transaction_run_out_of_memory(transaction->request);
	else
		await_head(transaction);
}

static void forward(struct cache_transaction *transaction, enum fill_purpose purpose)
{
	struct fill_order order = transaction_order(transaction, purpose);

	start_alone(transaction, &order);
}

static void pass_response(struct cache_transaction *transaction)
{
	const struct http_response *original = fill_response(&transaction->fill);
	struct http_response *response = &transaction->delivery.response;
	struct partial_source source = { fill_take_body(&transaction->fill), NULL };

	*response = *original;
	http_fields_init(&response->fields, transaction->request->arena);
	http_fields_append_all(&response->fields, &original->fields);
	transaction->request->outcome = CACHE_PASS;
	respond(transaction, partial_apply(request_of(transaction), response, source));
}

static void take_unshared(struct cache_transaction *transaction,
			  const struct fill_progress *progress)
{
	if (progress->origin_status >= 500 && stand_in(transaction, progress->origin_status))
		return;
	if (!transaction->fill.leads) {
		/* Errors are not remembered as uncacheable, and nobody should queue behind each. */
		transaction->alone |= progress->origin_status >= 500;
		restart(transaction);
		return;
	}
	/* A HEAD could not renew what is stored, and would go to the origin each time. */
	if (transaction->lookup.head_suffices && transaction->lookup.object &&
	    progress->origin_status == 200 && !strcmp(transaction->status.forwarded, "stale"))
		refresh_in_background(transaction);
	if (progress->why_unstored)
		transaction->status.detail = progress->why_unstored;
	if (progress->misfit)
		forward(transaction, FILL_PASS);
	else
		pass_response(transaction);
}

static void deliver_filled(struct cache_transaction *transaction,
			   const struct fill_progress *progress, struct range growing_range)
{
	struct delivery_source source = { .object = progress->object,
					  .length = waiting_length(progress),
					  .growing_range = growing_range,
					  .received = progress->received };
	bool confirmed = transaction->lookup.object &&
			 identifier_equal(&transaction->lookup.object->content.body,
					  &source.object->content.body);
	enum cache_outcome outcome = confirmed ? CACHE_REVALIDATED : CACHE_MISS;

	if (transaction->fill.leads) {
		/* The fill may be gone before the response goes out. */
		http_fields_clone(&transaction->own_fields,
				  &fill_response(&transaction->fill)->fields,
				  transaction->request->arena);
		source.fields = &transaction->own_fields;
	}
	transaction->status.stored = transaction->fill.leads && !progress->why_unstored;
	transaction->status.detail =
		progress->why_unstored ?: coherence_detail(transaction, progress);
	if (progress->compressed &&
	    delivery_wants_gzip(request_of(transaction), &transaction->demand)) {
		source.object = progress->compressed;
		source.length = source.object->content.length;
	}
	object_hold(source.object);
	/* The fill's memory has no bytes of a body that was confirmed, or that it compressed. */
	if (source.object != progress->object || !progress->head_ms)
		fill_leave(&transaction->fill);
	deliver(transaction, &source, progress->why_unstored ? CACHE_PASS : outcome,
		clock_wall_ms());
	object_drop(source.object);
}

/* A failure may be due to who asked. */
static void take_failure(struct cache_transaction *transaction,
			 const struct fill_progress *progress)
{
	if (stand_in(transaction, 0))
		return;
	if (waiting_is_for_stranger(transaction, progress)) {
		transaction->impatient = true;
		restart(transaction);
	} else {
		report_failure(transaction, progress->failure);
	}
}

static void take_object(struct cache_transaction *transaction, const struct fill_progress *progress)
{
	struct range growing_range;

	if (progress->state == FILL_CHANGED) {
		restart(transaction);
	} else if (!transaction->fill.leads && !waiting_may_share(transaction, progress)) {
		transaction->alone |= !object_is_shareable(progress->object);
		restart(transaction);
	} else if (!waiting_for_body(transaction, progress, &growing_range)) {
		deliver_filled(transaction, progress, growing_range);
	}
}

static void await_head(struct cache_transaction *transaction)
{
	struct fill_progress progress = fill_watch(&transaction->fill);

	transaction->step = await_head;
	if (progress.state == FILL_ASKING) {
		if (waiting_for_head(transaction, &progress))
			return;
		transaction->impatient = true;
		restart(transaction);
		return;
	}
	transaction->status.origin_status = progress.origin_status;
	transaction->status.collapsed = !transaction->fill.leads;
	if (progress.state == FILL_UNSHARED)
		take_unshared(transaction, &progress);
	else if (progress.state == FILL_FAILED && !progress.head_ms)
		take_failure(transaction, &progress);
	else
		take_object(transaction, &progress);
}

/* Whole blocks of the largest chunk size suit any object, and one more is read ahead. */
static struct range span_to_fetch(const struct http_request *request)
{
	struct slice header = http_fields_get(&request->fields, HTTP_RANGE);
	struct range span;

	if (!header.length || !http_request_is(request, "GET") ||
	    !range_first_wanted(header, &span))
		return (struct range){ 0 };
	span.start = align_down(span.start, OBJECT_MAX_CHUNK_BYTES);
	if (span.end != HTTP_LENGTH_UNKNOWN)
		span.end = align_up(span.end, OBJECT_MAX_CHUNK_BYTES) + OBJECT_MAX_CHUNK_BYTES;
	return span.start || span.end != HTTP_LENGTH_UNKNOWN ? span : (struct range){ 0 };
}

static bool is_known_uncacheable(struct cache_transaction *transaction)
{
	const struct lookup *lookup = &transaction->lookup;
	struct identifier class = lookup_class(&transaction->selector, lookup->request);
	enum freshness_verdict verdict = catalog_verdict(lookup->catalog, &lookup->url_key, &class);

	if (verdict == FRESHNESS_STORABLE && span_to_fetch(request_of(transaction)).end &&
	    catalog_parts(lookup->catalog, &lookup->url_key) == CATALOG_PARTS_UNPROVABLE)
		verdict = FRESHNESS_STATUS;
	if (verdict == FRESHNESS_STORABLE)
		return false;
	transaction->status.detail = freshness_verdict_token(verdict);
	return true;
}

static void share_fetch(struct cache_transaction *transaction, const struct fill_order *order)
{
	if (transaction->request->arena->overflowed) {
		transaction_run_out_of_memory(transaction->request);
		return;
	}
	switch (fill_share(order, &transaction->fill, transaction->relookups == MAX_RELOOKUPS)) {
	case FILL_ATTACHED:
		await_head(transaction);
		break;
	case FILL_OUT_OF_DATE:
		transaction->relookups++;
		lookup_close(&transaction->lookup);
		look_up(transaction);
		break;
	case FILL_NO_MEMORY:
		transaction_run_out_of_memory(transaction->request);
		break;
	}
}

static void fetch(struct cache_transaction *transaction, const char *why)
{
	const struct http_request *request = request_of(transaction);
	const struct object *stored = transaction->lookup.object;

	if (transaction->demand.only_if_cached) {
		transaction_reply(transaction->request, 504, "only-if-cached",
				  "no fresh response is cached");
		return;
	}
	transaction->status.forwarded = why;
	if (transaction->demand.no_store) {
		transaction->status.detail = freshness_verdict_token(FRESHNESS_REQUEST_NO_STORE);
		forward(transaction, FILL_PASS);
	} else if (http_request_is(request, "HEAD")) {
		forward(transaction, FILL_FORWARD);
	} else if (is_known_uncacheable(transaction)) {
		bool ranged = http_fields_has(&request->fields, HTTP_RANGE);

		forward(transaction, ranged ? FILL_PASS : FILL_FORWARD);
	} else {
		struct fill_order order = transaction_order(transaction, FILL_FETCH);

		order.span = span_to_fetch(request);
		if (transaction->alone || transaction->restarts >= MAX_SHARED_RESTARTS ||
		    (stored && !object_is_shareable(stored)))
			start_alone(transaction, &order);
		else
			share_fetch(transaction, &order);
	}
}

static void refresh_in_background(struct cache_transaction *transaction)
{
	if (transaction->demand.no_store || transaction->demand.only_if_cached ||
	    object_is_backing_off(transaction->lookup.object))
		return;

	struct fill_order order = transaction_order(transaction, FILL_FETCH);

	order.span = span_to_fetch(request_of(transaction));
	if (!transaction->request->arena->overflowed)
		fill_share(&order, NULL, false);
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
		fetch(transaction, "stale");
		return;
	}
	if (might_be_cut(transaction, object)) {
		fetch(transaction, "partial");
		return;
	}
	switch (freshness_decide(&freshness, &transaction->demand, now_ms)) {
	case FRESHNESS_USE_FRESH:
		if (object->content.kind == OBJECT_RESPONSE &&
		    freshness_refresh_early(&freshness, now_ms, random_quick())) {
			metric_add(&early_refreshes, 1);
			refresh_in_background(transaction);
		}
		deliver_stored(transaction, CACHE_HIT, now_ms);
		break;
	case FRESHNESS_USE_STALE:
		refresh_in_background(transaction);
		deliver_stored(transaction, CACHE_STALE, now_ms);
		break;
	case FRESHNESS_VALIDATE_STALE:
		if (!object_is_backing_off(object) ||
		    !stand_in(transaction, atomic_load(&object->failed_status)))
			fetch(transaction, "stale");
		break;
	case FRESHNESS_VALIDATE_DEMANDED:
		fetch(transaction, "request");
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
		fetch(transaction, lookup->variants && !lookup->purged ? "vary-miss" : "uri-miss");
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
	fetch(transaction, acceptable ? why : "request");
}

static void await_lookup(struct cache_transaction *transaction)
{
	if (lookup_continue(&transaction->lookup))
		decide(transaction);
}

static void look_up(struct cache_transaction *transaction)
{
	transaction->step = await_lookup;
	if (lookup_start(&transaction->lookup))
		decide(transaction);
}

static void await_purges(struct cache_transaction *transaction)
{
	transaction->step = await_purges;
	if (coherence_settle(transaction))
		look_up(transaction);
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
		forward(transaction, http_request_is(message, "POST") && !request->zone->is_bypassed
					     ? FILL_FORWARD
					     : FILL_PASS);
	} else if (bypasses_cache(request)) {
		transaction->status.forwarded = "bypass";
		forward(transaction, FILL_PASS);
	} else {
		await_purges(transaction);
	}
}

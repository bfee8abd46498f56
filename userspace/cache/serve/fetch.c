/* Starts or joins a fill for a request, and acts on the head that it brings. */
#include "base/clock.h"
#include "cache/coherence.h"
#include "cache/serve/steps.h"
#include "cache/waiting.h"

#define MAX_RELOOKUPS 3
#define MAX_SHARED_RESTARTS 2 /* then a request stops waiting for other requests' fetches */

static void await_head(struct cache_transaction *transaction);

static void start_alone(struct cache_transaction *transaction, const struct fill_order *order)
{
	fill_leave(&transaction->fill);
	if (transaction->request->arena->overflowed || !fill_start_alone(order, &transaction->fill))
		transaction_run_out_of_memory(transaction->request);
	else
		await_head(transaction);
}

void serve_forward(struct cache_transaction *transaction, enum fill_purpose purpose)
{
	struct fill_order order = transaction_order(transaction, purpose);

	start_alone(transaction, &order);
}

static void take_unshared(struct cache_transaction *transaction,
			  const struct fill_progress *progress)
{
	if (progress->origin_status >= 500 && serve_stand_in(transaction, progress->origin_status))
		return;
	if (!transaction->fill.leads) {
		/* Errors are not remembered as uncacheable, and nobody should queue behind each. */
		transaction->alone |= progress->origin_status >= 500;
		serve_restart(transaction);
		return;
	}
	/* A HEAD could not renew what is stored, and would go to the origin each time. */
	if (transaction->lookup.head_suffices && transaction->lookup.object &&
	    progress->origin_status == 200 && !strcmp(transaction->status.forwarded, "stale"))
		serve_refresh_in_background(transaction);
	if (progress->why_unstored)
		transaction->status.detail = progress->why_unstored;
	if (progress->misfit)
		serve_forward(transaction, FILL_PASS);
	else
		serve_pass_response(transaction);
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
	serve_deliver(transaction, &source, progress->why_unstored ? CACHE_PASS : outcome,
		      clock_wall_ms());
	object_drop(source.object);
}

/* A failure may be due to who asked. */
static void take_failure(struct cache_transaction *transaction,
			 const struct fill_progress *progress)
{
	if (serve_stand_in(transaction, 0))
		return;
	if (waiting_is_for_stranger(transaction, progress)) {
		transaction->impatient = true;
		serve_restart(transaction);
	} else {
		serve_report_failure(transaction, progress->failure);
	}
}

static void take_object(struct cache_transaction *transaction, const struct fill_progress *progress)
{
	struct range growing_range;

	if (progress->state == FILL_CHANGED) {
		serve_restart(transaction);
	} else if (!transaction->fill.leads && !waiting_may_share(transaction, progress)) {
		transaction->alone |= !object_is_shareable(progress->object);
		serve_restart(transaction);
	} else if (!waiting_for_body(transaction, progress, &growing_range)) {
		deliver_filled(transaction, progress, growing_range);
	}
}

/* Whatever the earlier fetch has brought, it proves nothing to this request. */
static void leave_queue(struct cache_transaction *transaction)
{
	transaction->fill.queues = false;
	fill_leave(&transaction->fill);
	lookup_close(&transaction->lookup);
	serve_look_up(transaction);
}

static void await_head(struct cache_transaction *transaction)
{
	struct fill_progress progress = fill_watch(&transaction->fill);

	transaction->step = await_head;
	if (progress.state == FILL_ASKING) {
		if (waiting_for_head(transaction, &progress))
			return;
		transaction->impatient = true;
		transaction->fill.queues = false;
		serve_restart(transaction);
		return;
	}
	if (transaction->fill.queues) {
		leave_queue(transaction);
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
		serve_look_up(transaction);
		break;
	case FILL_NO_MEMORY:
		transaction_run_out_of_memory(transaction->request);
		break;
	}
}

void serve_fetch(struct cache_transaction *transaction, const char *why)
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
		serve_forward(transaction, FILL_PASS);
	} else if (http_request_is(request, "HEAD")) {
		serve_forward(transaction, FILL_FORWARD);
	} else if (is_known_uncacheable(transaction)) {
		bool ranged = http_fields_has(&request->fields, HTTP_RANGE);

		serve_forward(transaction, ranged ? FILL_PASS : FILL_FORWARD);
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

void serve_refresh_in_background(struct cache_transaction *transaction)
{
	if (transaction->demand.no_store || transaction->demand.only_if_cached ||
	    object_is_backing_off(transaction->lookup.object))
		return;

	struct fill_order order = transaction_order(transaction, FILL_FETCH);

	order.span = span_to_fetch(request_of(transaction));
	if (!transaction->request->arena->overflowed)
		fill_share(&order, NULL, false);
}

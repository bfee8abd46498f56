/* Begins the response to a request, from an object, from the origin's answer or from an error. */
#include "base/clock.h"
#include "cache/partial.h"
#include "cache/resume/resume.h"
#include "cache/serve/steps.h"

static void deliver(struct cache_transaction *transaction, const struct delivery_source *source,
		    int64_t now_ms);

void serve_report_failure(struct cache_transaction *transaction, struct origin_failure failure)
{
	transaction_reply(transaction->request, failure.status, failure.token,
			  failure.status == 400 ? "the request's body was cut short or malformed"
						: "no usable response came from the origin");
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
	serve_forward(transaction, FILL_PASS);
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
		serve_restart(transaction);
	else if (reader->failure == CHUNK_FAILURE_REFUSED)
		pass_by_stored(transaction);
	else if (reader->failure)
		serve_report_failure(transaction, reader->origin_failure);
	else
		respond(transaction, transaction->delivery.body);
}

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
		deliver(transaction, &source, clock_wall_ms());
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
		    int64_t now_ms)
{
	struct delivery *delivery = &transaction->delivery;
	struct freshness freshness = object_freshness(source->object);

	if (measure_first(transaction, source))
		return;
	transaction->status.has_ttl = transaction->request->outcome != CACHE_PASS;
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

static void deliver_choice(struct cache_transaction *transaction, int64_t now_ms)
{
	const struct recoding_choice *choice = &transaction->recoding;
	struct delivery_source source = {
		.object = choice->source,
		.length = choice->source->content.length,
		.fields = transaction->chosen_fields,
		.recoding = choice->found,
		.coding = choice->coding,
	};

	deliver(transaction, &source, now_ms);
}

static void await_recoding(struct cache_transaction *transaction)
{
	if (recoding_continue(&transaction->recoding, &transaction->cache->recoder,
			      transaction->request))
		deliver_choice(transaction, clock_wall_ms());
}

/* Only a body that was stored before this request came can be popular. */
static bool may_take_recoding(const struct cache_transaction *transaction)
{
	enum cache_outcome outcome = transaction->request->outcome;

	return (outcome == CACHE_HIT || outcome == CACHE_STALE || outcome == CACHE_REVALIDATED) &&
	       !transaction->demand.no_transform && !transaction->fill.fill;
}

void serve_deliver(struct cache_transaction *transaction, const struct delivery_source *source,
		   enum cache_outcome outcome, int64_t now_ms)
{
	struct recoding_choice *choice = &transaction->recoding;

	transaction->request->outcome = outcome;
	transaction->chosen_fields = source->fields;
	recoding_close(choice);
	if (may_take_recoding(transaction) &&
	    !recoding_choose(choice, &transaction->cache->recoder, source->object,
			     transaction->request, &transaction->task))
		transaction->step = await_recoding;
	else if (choice->found)
		deliver_choice(transaction, now_ms);
	else
		deliver(transaction, source, now_ms);
}

void serve_deliver_stored(struct cache_transaction *transaction, enum cache_outcome outcome,
			  int64_t now_ms)
{
	struct object *object = transaction->lookup.object;
	struct delivery_source source = { .object = object, .length = object->content.length };

	fill_leave(&transaction->fill);
	serve_deliver(transaction, &source, outcome, now_ms);
}

void serve_pass_response(struct cache_transaction *transaction)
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

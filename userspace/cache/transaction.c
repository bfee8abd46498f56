#include "cache/transaction.h"

#include "http/reply.h"
#include "http/url.h"

static void run(struct task *task)
{
	struct cache_transaction *transaction = CONTAINER_OF(task, struct cache_transaction, task);

	if (transaction->step)
		transaction->step(transaction);
}

struct cache_transaction *transaction_create(struct cache *cache, struct cache_request *request)
{
	struct cache_transaction *transaction =
		arena_allocate_zeroed(request->arena, sizeof(*transaction));
	struct key_source source = cache_key_source(cache, request);

	request->transaction = NULL;
	if (!transaction || request->arena->overflowed)
		return NULL;
	transaction->cache = cache;
	transaction->request = request;
	transaction->key_host = source.host;
	transaction->key_target = source.target;
	task_init(&transaction->task, run);
	timer_init(&transaction->timer, &transaction->task);
	fill_reader_init(&transaction->fill, &transaction->task);

	struct lookup *lookup = &transaction->lookup;

	lookup->catalog = &cache->catalog;
	lookup->request = &request->request->fields;
	lookup->is_get = http_request_is(request->request, "GET");
	lookup->consumer = &transaction->task;
	lookup->head_suffices = http_request_is(request->request, "HEAD");
	lookup->sequence = purge_log_sequence(cache->catalog.purges);
	key_for_url(&lookup->url_key, &source);

	struct chunk_reader *reader = &transaction->delivery.reader;

	reader->cache = cache;
	reader->request = request;
	reader->lookup = lookup;
	reader->fill = &transaction->fill;
	reader->task = &transaction->task;
	request->transaction = transaction;
	return transaction;
}

struct fill_order transaction_order(struct cache_transaction *transaction,
				    enum fill_purpose purpose)
{
	struct cache_request *request = transaction->request;

	return (struct fill_order){
		.purpose = purpose,
		.cache = transaction->cache,
		.request = request,
		.lookup = &transaction->lookup,
		.url = ARENA_JOIN(request->arena, http_host_name(transaction->key_host),
				  transaction->key_target),
		.selector = transaction->selector,
		.demand = &transaction->demand,
		.stored = transaction->lookup.object,
		.out_of_sync = transaction->out_of_sync,
		.impatient = transaction->impatient,
	};
}

bool transaction_accepts(const struct cache_transaction *transaction, const struct object *object)
{
	const struct cache_request *request = transaction->request;

	return request->verbatim || !transaction->demand.no_transform ||
	       !delivery_must_inflate(object, request->request);
}

void transaction_reply(struct cache_request *request, unsigned status, const char *token,
		       const char *text)
{
	struct cache_transaction *transaction = request->transaction;
	struct http_response response;
	struct body *body =
		http_reply_init(&response, request->arena, status, token, slice_from_string(text));

	if (transaction) {
		struct cache_status forwarded = { .forwarded = transaction->status.forwarded,
						  .detail = token };

		transaction->step = NULL;
		fill_leave(&transaction->fill);
		if (forwarded.forwarded && !request->arena->overflowed) {
			http_fields_remove(&response.fields, HTTP_CACHE_STATUS);
			cache_status_add(&response.fields, &forwarded);
		}
	}
	request->outcome = CACHE_ERROR;
	request->respond(request, &response, body);
}

void transaction_run_out_of_memory(struct cache_request *request)
{
	transaction_reply(request, 503, "out-of-memory", "the cache is out of memory");
}

void cache_request_finish(struct cache_request *request)
{
	struct cache_transaction *transaction = request->transaction;

	if (!transaction)
		return;
	delivery_close(&transaction->delivery);
	fill_leave(&transaction->fill);
	lookup_close(&transaction->lookup);
	recoding_close(&transaction->recoding);
	object_drop(transaction->first_object);
	timer_stop(&transaction->timer);
	task_cancel(&transaction->task);
	request->transaction = NULL;
}

/* Says what the cache holds for a request, and changes nothing. */
#include "cache/transaction.h"

static void describe_stored(struct cache_transaction *transaction, const struct object *object)
{
	struct cache_report *report = transaction->report;

	report->finding = CACHE_FOUND_STORED;
	report->response = object_response(object);
	http_fields_clone(&report->response.fields, &object->content.fields,
			  transaction->request->arena);
	report->freshness = object_freshness(object);
	report->soft_purged = atomic_load(&object->soft_purged_ms) != 0;
	report->hot = transaction->lookup.was_hot;
	report->compressed = object->content.flags & OBJECT_COMPRESSED;
	report->chunk_count = object_chunk_count(object);
	for (uint64_t i = 0; i < report->chunk_count; i++)
		report->chunks_present +=
			catalog_has_chunk(&transaction->cache->catalog, object, i);
}

static void describe(struct cache_transaction *transaction)
{
	struct cache_report *report = transaction->report;
	const struct lookup *lookup = &transaction->lookup;
	struct identifier class = lookup_class(&lookup->selector, lookup->request);

	report->key = lookup->place.key;
	report->verdict = catalog_verdict(lookup->catalog, &lookup->url_key, &class);
	if (lookup->object)
		describe_stored(transaction, lookup->object);
	else if (report->verdict != FRESHNESS_STORABLE)
		report->finding = CACHE_FOUND_UNCACHEABLE;
	else if (fill_is_running(transaction->cache, &lookup->url_key))
		report->finding = CACHE_FOUND_FILLING;
	else if (lookup->purged)
		report->finding = CACHE_FOUND_PURGED;
	transaction->step = NULL;
	task_schedule(transaction->report_done);
}

static void await_lookup(struct cache_transaction *transaction)
{
	if (lookup_continue(&transaction->lookup))
		describe(transaction);
}

void cache_request_explain(struct cache *cache, struct cache_request *request,
			   struct cache_report *report, struct task *done)
{
	struct cache_transaction *transaction = transaction_create(cache, request);

	*report = (struct cache_report){ .finding = CACHE_FOUND_NOTHING };
	if (!transaction) {
		task_schedule(done);
		return;
	}
	report->key_text =
		ARENA_JOIN(request->arena, request->secure ? SLICE("https://") : SLICE("http://"),
			   transaction->key_host, transaction->key_target);
	transaction->report = report;
	transaction->report_done = done;
	transaction->lookup.inspecting = true;
	transaction->step = await_lookup;
	if (lookup_start(&transaction->lookup))
		describe(transaction);
}

/* The cache's state for one request, which lives in the request's arena. */
#pragma once

#include "cache/delivery.h"
#include "cache/recode/choice.h"
#include "cache/state.h"
#include "cache/status.h"

struct cache_transaction {
	struct cache *cache;
	struct cache_request *request;

	/* What to do when the task next runs. A step that must wait sets it. */
	void (*step)(struct cache_transaction *transaction);
	struct task task;
	struct timer timer;

	struct slice key_host, key_target;
	struct freshness_demand demand;
	struct lookup lookup;
	struct identifier selector; /* as far as it is known what the URL varies on */
	struct fill_reader fill;
	struct delivery delivery;
	struct recoding_choice recoding;
	const struct http_fields *chosen_fields; /* of the source for which that is looked for */
	struct cache_status status;
	bool out_of_sync; /* this node may not know of every purge */
	int64_t sync_deadline_ms; /* for it to catch up with the asker; 0 until it waits */
	bool alone; /* other requests' fetches will be of no use to it */
	bool impatient; /* nor will those with other credentials */
	struct delivery_source measured; /* what it has inflated, or is inflating, for its length */
	struct http_fields own_fields; /* of the response to its own fetch */
	struct resumption *resumption; /* NULL unless its body has had to change its source */
	struct object *first_object; /* with `resumption`: the one whose head was sent */
	unsigned relookups; /* because the catalog changed under a lookup */
	unsigned restarts; /* because a fill or an object turned out to be of no use */

	/* For cache_request_explain(). */
	struct cache_report *report;
	struct task *report_done;
};

/* Sets `request->transaction`; NULL without memory. */
struct cache_transaction *transaction_create(struct cache *cache, struct cache_request *request);

/* An order for this request, as its lookup left things. */
struct fill_order transaction_order(struct cache_transaction *transaction,
				    enum fill_purpose purpose);

/* False if the object could be given only by transforming it against the client's wish. */
bool transaction_accepts(const struct cache_transaction *transaction, const struct object *object);

/* These respond with a short text of the cache's own. */
void transaction_reply(struct cache_request *request, unsigned status, const char *token,
		       const char *text);
void transaction_run_out_of_memory(struct cache_request *request);

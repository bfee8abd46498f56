/* Finds the stored response for a request: hot table, then store, through variants and purges. */
#pragma once

#include "cache/catalog.h"

struct lookup {
	/* Set by the caller, in a lookup that is otherwise zeroed. */
	struct catalog *catalog;
	const struct http_fields *request;
	struct task *consumer;
	struct store_key url_key;
	bool is_get;
	bool inspecting; /* count no hit and change nothing */
	bool head_suffices; /* the request is a HEAD */

	/* The result. */
	struct object *object; /* NULL on a miss */
	struct object *variants; /* NULL unless the URL has a list of them */
	struct identifier selector; /* the request's, within that list */
	bool purged; /* a hard purge made it a miss */
	bool was_hot;
	int64_t invalidated_us; /* fetches that started before then are out of date */

	/* As they were before anything was looked at. */
	uint64_t sequence;
	unsigned changes;

	struct object_place place; /* being looked at */
	struct store_read read;
};

/* Each is true once the result is there; otherwise the consumer is scheduled to continue. */
bool lookup_start(struct lookup *lookup);
bool lookup_continue(struct lookup *lookup);

/* Drops the result, or abandons the search. The lookup may be started again. */
void lookup_close(struct lookup *lookup);

/*
 * Requests of one class share what is remembered about being uncacheable. Those with Authorization
 * are a class apart, and so are those with cookies.
 */
struct identifier lookup_class(const struct identifier *selector,
			       const struct http_fields *request);

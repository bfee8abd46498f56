/*
 * The HTTP cache: it answers a request from the hot table, the store, a running fill or the origin.
 * All workers share one cache. A request stays on the thread that started it.
 */
#pragma once

#include "cache/rules/freshness.h"
#include "net/offload.h"
#include "origin/origin.h"
#include "purge/purge.h"
#include "store/store.h"

struct cache_options {
	struct store *store;
	struct purge_log *purges;
	struct offload *offload;
	uint64_t hot_bytes; /* the hot table's size */
	uint64_t fill_bytes; /* for bodies on their way in; past it, misses are not stored */
};

struct cache;

struct cache *cache_create(const struct cache_options *options, struct error *error);

/*
 * Before a thread's loop is destroyed, and after its requests have finished: cancels the fills that
 * it still runs, and runs the loop until what is complete has reached the store.
 */
void cache_thread_finish(void);

/* After every thread has called cache_thread_finish(). */
void cache_destroy(struct cache *cache);

/* For store_options.may_rescue, with the purge log as context. */
bool cache_may_rescue(void *purges, struct slice payload, uint64_t *sequence);

/* What the cache needs of a zone. It never changes, and fills keep it alive past a reload. */
struct cache_zone {
	struct refcount references;
	struct slice name; /* part of every key */
	struct origin_group *origins;
	struct slice any_host; /* unless empty, it stands for every host in keys and purges */
	bool ignores_scheme; /* in keys */
	bool is_bypassed;
	bool shards_by_url; /* and not by directory */
	bool compress;
	bool ignore_client_directives;
	bool validates_by_date; /* the ETag of a response with Last-Modified is dropped */
	unsigned replicas; /* the members of a cluster that keep an object; 0 if each keeps its own
			    */

	/* For each response from the origin, before it is judged: edits it, and sets the policy. */
	void (*adjust)(const struct cache_zone *zone, const struct http_request *request,
		       struct http_response *response, struct freshness_policy *policy);

	/* `response->content_length` is that of the whole object, if it is known. */
	enum store_tier (*choose_tier)(const struct cache_zone *zone,
				       const struct http_request *request,
				       const struct http_response *response);

	/* What tells objects apart besides the URL. May be NULL. */
	struct slice (*key_extra)(const struct cache_zone *zone, const struct http_request *request,
				  struct arena *arena);

	/* Respells a target as a client's would be. False if a client would be refused it. */
	bool (*clean_target)(const struct cache_zone *zone, struct slice *target,
			     struct arena *arena);

	/* On whichever thread drops the last reference. */
	void (*destroy)(struct cache_zone *zone);
};

static inline void cache_zone_drop(struct cache_zone *zone)
{
	if (refcount_drop(&zone->references))
		zone->destroy(zone);
}

/* Each with its name in logs and metrics. */
#define CACHE_OUTCOMES(X)                                                        \
	X(HIT, "hit") /* served without waiting for the origin */                \
	X(STALE, "stale") /* served past its lifetime */                         \
	X(REVALIDATED, "revalidated") /* the origin confirmed what was stored */ \
	X(MISS, "miss") /* fetched, or joined to a running fetch, and stored */  \
	X(PASS, "pass") /* fetched and not stored */                             \
	X(ERROR, "error") /* the cache made up an error response */

enum cache_outcome {
#define X(id, name) CACHE_##id,
	CACHE_OUTCOMES(X)
#undef X
	CACHE_OUTCOME_COUNT
};

struct cache_request;

/* Another node's cache, which is asked for what may be stored before the origins are. */
struct cache_upstream {
	/*
	 * In place of `forward`: completes the request, and returns where to send it or NULL. The
	 * group must outlast the cache's fills.
	 */
	struct origin_group *(*address)(struct cache_request *request,
					struct http_request *outgoing);

	/* Leaves the response as the origin gave it, or is false for a refusal. */
	bool (*accept)(struct http_response *response);

	bool fetches; /* it asks the origin for what it lacks, and so knows the latest version */
	bool is_last; /* the origins are not asked after it */
};

/* The caller fills in the members down to `respond`, and keeps them valid until the finish. */
struct cache_request {
	struct cache_zone *zone;
	struct arena *arena;
	const struct http_request *request; /* its target is what the origin is asked for */
	struct body *body;
	bool secure;

	/* For a request from another cache; all zero for a client's. */
	struct purge_position asker;
	bool asker_is_peer; /* it joins no fill that may itself be waiting for that peer */
	bool asker_keeps; /* it is never given what a soft purge has covered */
	bool verbatim; /* the body has the origin's coding, whatever the request accepts */
	bool only_if_cached;

	const struct cache_upstream *upstream; /* or NULL */
	int64_t confirm_after_ms; /* unless 0: what was fetched longer ago is validated first */

	/* The target as the zone's key rule reduces it; an arena's overflow reports a failure. */
	struct slice (*key_target)(const struct cache_zone *zone, struct slice target,
				   struct arena *arena);

	/* Adds Via and the like, from `outgoing->fields.arena`; not called for a hit. */
	void (*forward)(struct cache_request *request, struct http_request *outgoing);

	void (*inform)(struct cache_request *request, const struct http_response *response);

	/*
	 * Once, possibly from inside the start, and also for errors. The response has Cache-Status,
	 * lives in `arena`, and may be changed. The body, or NULL, lasts until the finish.
	 */
	void (*respond)(struct cache_request *request, struct http_response *response,
			struct body *body);

	enum cache_outcome outcome; /* set before `respond` */
	struct cache_transaction *transaction; /* the cache's own */
};

void cache_request_start(struct cache *cache, struct cache_request *request);

/* Drops what is stored for the request's URL under either scheme. It needs no finish. */
void cache_invalidate(struct cache *cache, const struct cache_request *request);

/* Hears of each URL that an unsafe request has invalidated, on that request's thread. */
struct cache_observer {
	/* `cause` has yet to be given its response, and is NULL if it has finished. */
	void (*invalidated)(struct cache_observer *observer, struct cache_request *cause,
			    const struct cache_zone *zone, const struct http_request *url);
};

/* Before any request. */
void cache_set_observer(struct cache *cache, struct cache_observer *observer);

/*
 * Stores `response`, with `request->body` as its body, as if the origin had answered this GET with
 * it. Responds 201 once all of it is in the store, or else with an error whose text says why.
 */
void cache_request_put(struct cache *cache, struct cache_request *request,
		       const struct http_response *response);

enum cache_finding {
	CACHE_FOUND_NOTHING,
	CACHE_FOUND_UNCACHEABLE, /* `verdict` says why */
	CACHE_FOUND_PURGED,
	CACHE_FOUND_FILLING,
	CACHE_FOUND_STORED,
};

/* Slices live in the request's arena. */
struct cache_report {
	enum cache_finding finding;
	struct slice key_text; /* scheme, host and keyed target */
	struct store_key key; /* of the variant, if there are variants */
	enum freshness_verdict verdict;

	/* For CACHE_FOUND_STORED. */
	struct http_response response;
	struct freshness freshness;
	bool soft_purged, hot, compressed;
	uint64_t chunk_count, chunks_present; /* 0 if the body is in the head's record */
};

/*
 * Says what the cache holds for this GET, without counting a hit or asking the origin, and then
 * schedules `done`. The request needs no `forward`, `inform` or `respond`.
 */
void cache_request_explain(struct cache *cache, struct cache_request *request,
			   struct cache_report *report, struct task *done);

/* Ends any of the three, at any time after it began, but not from inside one of its callbacks. */
void cache_request_finish(struct cache_request *request);

/* The inside of a group, for this module only: its origins, and what all threads know of them. */
#pragma once

#include "http/url.h"
#include "net/tls/tls.h"
#include "origin/breaker.h"
#include "origin/failure.h"
#include "origin/resolver.h"
#include "origin/stats.h"

struct origin {
	struct origin_group *group;

	/* Itself, unless it is a guest (see guests.h). The limit and the counters are this one's.
	 */
	struct origin *sponsor;
	const char *url;
	struct slice authority, path_prefix;
	struct slice host; /* the Host to send; empty for the client's */
	struct tls_client *tls; /* NULL for http */
	struct resolver_name name;
	unsigned weight;
	bool is_mirror; /* only its guests are asked */

	struct breaker breaker;
	_Atomic enum origin_fault last_fault;
	struct origin_probe *probe; /* or NULL; for the thread that runs it */
	atomic_bool is_unwell; /* its verdict */

	/* The limit on connections; see pool.h. The counts change only under the lock. */
	pthread_mutex_t lock;
	struct list pools, queue;
	atomic_uint connections, queued;

	struct list guests; /* under the lock too */
	size_t guest_count;

#define X(member, name, help) _Atomic uint64_t member;
	ORIGIN_COUNTERS(X)
#undef X
	_Atomic uint64_t latency_buckets[ORIGIN_LATENCY_BUCKETS], latency_sum_us;
};

struct origin_group {
	struct refcount references;
	struct arena arena; /* holds the group itself */
	struct tls_client *tls;
	int64_t connect_timeout_ms, progress_timeout_ms;
	unsigned max_connections;
	enum origin_balance balance;
	_Atomic uint64_t tickets; /* requests that have been given a turn by weight */
	bool rewrites_locations;
	struct origin_redirect_policy redirects;
	void (*sign)(void *context, struct http_request *request);
	void *context;
	const struct origin_peer *peer;
	size_t count;
	struct origin origins[]; /* if it follows redirects, one more sponsors their hosts */
};

static inline bool origin_is_guest(const struct origin *origin)
{
	return origin->sponsor != origin;
}

/* These feed the statistics. `cause` is for the log, and may be NULL. */
void origin_note_response(struct origin *origin, int64_t latency_us);
void origin_note_failure(struct origin *origin, enum origin_fault fault, const char *cause);

/*
 * As origin_note_failure(), for an attempt that ended without a response; the breaker counts only
 * these. `sent` is NULL if the request never reached the origin.
 */
void origin_note_no_response(struct origin *origin, enum origin_fault fault, const char *cause,
			     const struct http_request *sent);

/* Likewise for one that failed after a long wait. True if the origin should now be checked. */
bool origin_note_slow_failure(struct origin *origin, enum origin_fault fault, const char *cause,
			      const struct http_request *sent);

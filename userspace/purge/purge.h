/*
 * Purges as numbered rules. Each stored response carries the sequence that was current when its
 * fetch started, and a rule covers those with a lower one. Any thread may call these; only those
 * that say so wait for a disk.
 */
#pragma once

#include "base/error.h"
#include "http/fields.h"
#include "net/loop.h"
#include "purge/position.h"

#define PURGE_IDENTITY_BYTES 16

/* Past this, the oldest rules retire early, and so cover everything that is older than they are. */
#define PURGE_MAX_RULES 1000000

/* Rules that may wait for the journal at once; more are refused. */
#define PURGE_MAX_WAITING 65536
#define PURGE_MAX_WAITING_BYTES (32 * MIB)

/* Of one URL, prefix or tag. */
#define PURGE_MAX_TEXT_BYTES (64 * KIB)

/* A rule outlasts the fetches that it may cover, unless they run for longer than this. */
#define PURGE_RETIREMENT_LAG_MS (INT64_C(10) * 60 * 1000)

struct purge_log;

/*
 * Replays the journal in `directory`, or starts one; the process must stay able to create files
 * there. NULL keeps rules in memory only. Waits.
 */
struct purge_log *purge_log_open(const char *directory, struct error *error);

/* Once every request is done or abandoned. Waits. NULL is ignored. */
void purge_log_close(struct purge_log *log);

/*
 * Names this history of purges, and is part of every cache key: what was stored under a journal
 * that has been lost can never be found again.
 */
const uint8_t *purge_log_identity(const struct purge_log *log);

/* The number of the latest rule in force: one atomic load. */
uint64_t purge_log_sequence(const struct purge_log *log);

/* Keeps a copy of that there, which changes before a purge is acknowledged. NULL ends it. */
void purge_log_mirror(struct purge_log *log, volatile unsigned long long *mirror);

/* What rules are matched against. */
struct purge_subject {
	struct slice zone;
	struct slice url; /* host name and target as in the cache key, without scheme or port */

	/* For Surrogate-Key and Cache-Tag. NULL if not known yet: any tag then matches. */
	const struct http_fields *fields;
};

enum purge_effect {
	PURGE_NONE,
	PURGE_SOFT, /* stale: usable only after validation, or as stale content is */
	PURGE_HARD,
};

/*
 * The strongest effect of the rules after `sequence`, in time that does not grow with their count.
 * A sequence from before a retired rule, or from the future, gives PURGE_HARD.
 */
enum purge_effect purge_log_check(struct purge_log *log, const struct purge_subject *subject,
				  uint64_t sequence);

/* Whether this node knows of every purge that is complete. Each with its name in the API. */
#define PURGE_STANDINGS(X)                                                                   \
	X(CURRENT, "current") /* it does, as a node that follows no other log always does */ \
	X(STALE, "stale") /* cut off, but within the operator's bound: it serves hits */     \
	X(CATCHING_UP, "catching-up") /* it has just started, and revalidates */             \
	X(REVALIDATING, "revalidating") /* cut off, as all nodes are when etcd is down */

enum purge_standing {
#define X(id, name) PURGE_##id,
	PURGE_STANDINGS(X)
#undef X
};

/* Takes no lock. */
enum purge_standing purge_log_standing(const struct purge_log *log);

/* How long a request may wait for this node to reach its asker's position, and how often to ask. */
#define PURGE_CATCH_UP_WAIT_MS 250
#define PURGE_CATCH_UP_POLL_MS 1

enum purge_sync {
	PURGE_IN_SYNC,
	PURGE_IN_SYNC_SOON, /* the asker is a moment ahead: ask again, or treat it as doubted */

	/*
	 * Only the origin's answer to a fetch that starts from now on may be served: no hit, no
	 * stale content, no earlier fill, and a 304 only to a strong ETag.
	 */
	PURGE_OUT_OF_SYNC,
};

/*
 * Whether a request may be answered from the cache; call it before purge_log_sequence(). `asker` is
 * the position of the peer or child that sent it, and zeroed for a client, which takes no lock.
 */
enum purge_sync purge_log_sync(struct purge_log *log, const struct purge_position *asker);

/*
 * What to send with a request that goes on to a peer or parent: this node's position, or the
 * asker's if that is ahead. Call it after the purge_log_sequence() that stamps the response.
 */
struct purge_position purge_log_onward_position(struct purge_log *log,
						const struct purge_position *asker);

/* Each with its name in the control API and in metrics. */
#define PURGE_KINDS(X)      \
	X(URL, "url")       \
	X(PREFIX, "prefix") \
	X(TAG, "tag")       \
	X(ZONE, "zone")

/* The numbers are part of the journal's format. */
enum purge_kind {
#define X(id, name) PURGE_BY_##id,
	PURGE_KINDS(X)
#undef X
	PURGE_KIND_COUNT
};

struct purge_rule {
	enum purge_kind kind;
	bool soft;
	struct slice zone;
	struct slice text; /* a subject's `url`, the start of one, or a tag; ignored for a zone */
};

enum purge_result {
	PURGE_DONE, /* durable, and in force on every thread */
	PURGE_INVALID, /* a rule could never match, or there are none or too many: 400 */
	PURGE_BUSY, /* too many are waiting; it may be tried again: 503 */
	PURGE_FAILED, /* the journal cannot be written: 500 */
	PURGE_UNAVAILABLE, /* etcd or the parent did not take it: 503 */
	PURGE_UNCERTAIN, /* it may or may not come into force; repeating it is safe: 504 */
};

/* The HTTP status that reports it. */
unsigned purge_result_status(enum purge_result result);

struct purge_request {
	enum purge_result result;
	uint64_t sequence; /* of its last rule, if it is done */
	struct purge_position position; /* likewise: a node that covers it has applied them */
	struct error error; /* otherwise */

	/* The log's own. */
	struct purge_log *log;
	struct list link;
	struct wakeup wakeup;
};

/*
 * From a thread with a loop. Schedules `done` once the request has its result, whatever that is.
 * The rules are not used after the call; the request must not move until `done` runs.
 */
void purge_log_submit(struct purge_log *log, struct purge_request *request,
		      const struct purge_rule *rules, size_t count, struct task *done);

/*
 * On the submitting thread: `done` will not run, though the rules may still come into force.
 * Harmless on a request that is zeroed or done.
 */
void purge_request_abandon(struct purge_request *request);

/*
 * Lets rules retire that nothing stored can be older than. Call it every second or so, with
 * store_oldest_sequence() and clock_monotonic_ms().
 */
void purge_log_retire(struct purge_log *log, uint64_t oldest_sequence, int64_t now_ms);

struct purge_status {
	uint64_t sequence;
	uint64_t floor; /* rules up to this one have retired */
	uint64_t rule_count; /* outstanding; repeats of one rule count once */
};

struct purge_status purge_log_status(struct purge_log *log);

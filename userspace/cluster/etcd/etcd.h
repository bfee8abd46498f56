/*
 * A client of etcd's JSON gateway. Calls wait, so they are not for workers; any number of threads
 * may share a client. A call tries each endpoint, starting with the last that worked, and while
 * etcd elects a leader it goes on trying for twice the timeout.
 * Reads are linearizable. Keys are relative to the cluster's prefix, in requests and results alike.
 * Each value that Ringside stores starts with, or has a field for, its format version.
 */
#pragma once

#include "base/error.h"
#include "base/slice.h"

#define ETCD_MAX_OPERATIONS 128 /* etcd's default bound on a transaction */
#define ETCD_MAX_REQUEST_BYTES MIB /* of keys and values; etcd takes 1.5 MiB by default */

struct etcd_options {
	const char *const *endpoints;
	size_t endpoint_count;
	const char *cluster; /* keys live under /ringside/CLUSTER/ */
	struct slice ca, chain, key; /* PEM */
	int64_t timeout_ms; /* for each endpoint */
};

struct etcd;

/* Connects to nothing yet. What `options` points to must outlive the client. */
struct etcd *etcd_create(const struct etcd_options *options, struct error *error);

/* From any thread: running and later calls, and watches, fail at once. */
void etcd_cancel(struct etcd *etcd);

/* Waits, as between retries. False as soon as the client is cancelled. */
bool etcd_pause(struct etcd *etcd, int64_t duration_ms);

/* Once no call runs and its watches are closed. NULL is ignored. */
void etcd_destroy(struct etcd *etcd);

/* A NUL follows `key` and `value`. */
struct etcd_entry {
	struct slice key, value;
	int64_t mod_revision;
	int64_t lease;
	bool deleted; /* in a watch: only `key` and `mod_revision` are set */
};

/* A call overwrites it, and leaves it zeroed if it fails. Callers that need none pass NULL. */
struct etcd_result {
	uint64_t cluster_id;
	uint64_t term; /* changes with etcd's leader */
	int64_t revision; /* the store's, after the call */
	bool succeeded; /* a transaction's conditions held */
	bool more; /* a range stopped at its limit */
	int64_t count; /* keys that were in range or deleted; for a lease, the seconds left */
	struct etcd_entry *entries; /* of all ranges that ran, each in the order of keys */
	size_t entry_count;
};

void etcd_result_release(struct etcd_result *result);

enum etcd_verb {
	ETCD_RANGE,
	ETCD_PUT,
	ETCD_DELETE,
};

struct etcd_operation {
	enum etcd_verb verb;
	struct slice key;
	struct slice end; /* range, delete: all keys from `key` up to, but without, this */
	bool prefix; /* range, delete: all keys that start with `key` */
	struct slice value; /* put */
	int64_t lease; /* put; 0 for none */
	int64_t limit; /* range; 0 for none */
	bool keys_only, count_only; /* range */
};

/*
 * A write that fails may still take effect. One whose endpoint went silent is sent to the next, so
 * it may take effect twice unless a transaction's condition prevents that.
 */
bool etcd_run(struct etcd *etcd, const struct etcd_operation *operation, struct etcd_result *result,
	      struct error *error);

enum etcd_target {
	ETCD_VERSION, /* each number is 0 for a key that does not exist */
	ETCD_MOD_REVISION,
	ETCD_LEASE,
	ETCD_VALUE,
};

enum etcd_relation {
	ETCD_EQUAL,
	ETCD_LESS,
};

struct etcd_condition {
	struct slice key;
	bool prefix; /* it must hold for each key that starts with `key` */
	enum etcd_target target;
	enum etcd_relation relation;
	int64_t number;
	struct slice value;
};

struct etcd_transaction {
	const struct etcd_condition *conditions;
	size_t condition_count;
	const struct etcd_operation *then, *otherwise;
	size_t then_count, otherwise_count;
};

/* True whichever branch ran. */
bool etcd_transact(struct etcd *etcd, const struct etcd_transaction *transaction,
		   struct etcd_result *result, struct error *error);

/* Forgets all of etcd's history before `revision`. It is no failure if that is gone already. */
bool etcd_compact(struct etcd *etcd, int64_t revision, struct error *error);

/* The caller picks `lease`, above 0. `result->count` is the lifetime granted, in seconds. */
bool etcd_lease_grant(struct etcd *etcd, int64_t lease, int64_t lifetime_s,
		      struct etcd_result *result, struct error *error);

/* `result->count` is the new lifetime, or 0 if the lease is gone. */
bool etcd_lease_renew(struct etcd *etcd, int64_t lease, struct etcd_result *result,
		      struct error *error);

bool etcd_lease_revoke(struct etcd *etcd, int64_t lease, struct error *error);

/*
 * Every change under a prefix, once and in order. A watch moves to another endpoint when its own
 * closes, loses its leader or falls silent, and resumes where it was. One thread uses it.
 */
struct etcd_watch;

enum etcd_watch_outcome {
	ETCD_WATCH_EVENTS, /* `result` has whole revisions; `revision` is that of the last entry */
	ETCD_WATCH_IDLE, /* the time passed */
	ETCD_WATCH_BROKEN, /* `error` says why; the next call tries again, and never spins */
	ETCD_WATCH_COMPACTED, /* changes were missed: read afresh and open another watch */
	ETCD_WATCH_REPLACED, /* likewise: this etcd is another one, or went back in time */
	ETCD_WATCH_CANCELLED,
};

/* Reports what follows `after`, as returned by a call. NULL if memory is short. */
struct etcd_watch *etcd_watch_open(struct etcd *etcd, struct slice prefix,
				   const struct etcd_result *after);

enum etcd_watch_outcome etcd_watch_next(struct etcd_watch *watch, int64_t timeout_ms,
					struct etcd_result *result, struct error *error);

/* NULL is ignored. */
void etcd_watch_close(struct etcd_watch *watch);

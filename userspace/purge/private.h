/* What purge.c, which keeps the rules, shares with purge_queue.c and purge_sync.c. */
#pragma once

#include <pthread.h>

#include "base/metrics.h"
#include "purge/handover.h"
#include "purge/journal.h"
#include "purge/link.h"

/* Rules that are committed together, and the requests that wait for them. */
struct purge_group {
	struct buffer lines;
	size_t count;
	struct list requests;
};

/* Held during a check, so that the writer can tell when nobody reads a replaced table. */
struct purge_reader {
	_Alignas(CACHE_LINE_BYTES) pthread_mutex_t lock;
};

/* Locks are taken in the order of their members. */
struct purge_log {
	_Atomic uint64_t sequence;
	struct purge_table *_Atomic table;
	uint64_t seed;
	_Atomic int64_t current_until_ms, usable_until_ms; /* 0 while it is catching up */
	struct purge_handover handover;
	struct purge_reader readers[METRICS_SHARDS];

	pthread_t committer;
	bool has_committer;
	pthread_mutex_t commit_lock; /* held while a group is committed, and so uses `link` */
	struct purge_link *link;

	/* Guards what follows, but for the identity. */
	pthread_mutex_t writer_lock;
	struct purge_history history;
	struct purge_journal *journal; /* NULL if the rules are only in memory */
	struct purge_entry *entries; /* room for PURGE_MAX_WAITING */

	/* Guards what follows, and is never held across a disk operation. */
	pthread_mutex_t lock;
	pthread_cond_t has_work;
	struct purge_position position; /* changes together with `sequence` */
	volatile unsigned long long *mirror; /* of `sequence`, or NULL */
	struct purge_group groups[2], *filling, *committing;
	struct purge_status status;
	uint64_t wanted_floor;
	bool retirement_due, closing;

	/* Sequences that were current at the start of this period of lag, and of the last. */
	uint64_t recent_sequence, settled_sequence;
	int64_t period_end_ms;
};

/* purge_log_open() with the history that purge_journal_export() has put in `fd`. */
struct purge_log *purge_log_import(const char *directory, int former_directory_fd, int fd,
				   struct error *error);

/* Adds rules to this node's own log. Waits. */
bool purge_log_write(struct purge_log *log, struct slice rules, struct purge_position *position,
		     struct error *error);

/* Retires the rules up to `floor`. Waits. */
void purge_log_raise_floor(struct purge_log *log, uint64_t floor);

bool purge_queue_start(struct purge_log *log, struct error *error);
void purge_queue_stop(struct purge_log *log);

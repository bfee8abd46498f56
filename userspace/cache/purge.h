/*
 * Purges as numbered rules. Each stored response carries the sequence that was current when its
 * fetch started, and a rule covers those with a lower one. Any thread may call these; only those
 * that say so wait for a disk.
 */
#pragma once

#include "base/error.h"
#include "http/fields.h"

#define PURGE_IDENTITY_BYTES 16

struct purge_log;

/* Replays the journal in `directory`, or starts one. NULL keeps rules in memory only. Waits. */
struct purge_log *purge_log_open(const char *directory, struct error *error);
void purge_log_close(struct purge_log *log);

/*
 * Names this history of purges, and is part of every cache key: what was stored under a journal
 * that has been lost can never be found again.
 */
const uint8_t *purge_log_identity(const struct purge_log *log);

/* The number of the latest rule in force: one atomic load. */
uint64_t purge_log_sequence(const struct purge_log *log);

/* What rules are matched against. */
struct purge_subject {
	struct slice zone;
	struct slice url; /* host name and target as in the cache key, without scheme or port */
	const struct http_fields *fields; /* for Surrogate-Key and Cache-Tag */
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

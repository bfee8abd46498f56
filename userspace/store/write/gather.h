/*
 * Holds a hard disk's new records back for a while, each series apart and in the order of playing,
 * and lets them go as runs that are written in one piece. They stay pending meanwhile, so they are
 * read, replaced and dropped like any that is queued. All of it is under the writer's lock.
 */
#pragma once

#include "store/write/pending.h"

#define GATHER_BUCKETS 512
#define GATHER_RUN_BYTES (16 * MIB)

struct gather {
	struct list buckets[GATHER_BUCKETS];
	struct list series; /* the one that has been quiet longest is first */
	size_t series_count, holding_count;
	uint64_t bytes;
	uint64_t oldest_sequence; /* no record that it holds has a lower one */
	int64_t due_ms; /* of the next gather_release(), or 0 */
};

void gather_init(struct gather *gather);

/* Takes the item, and appends to `ready` what is let go so as to keep within `limit_bytes`. */
void gather_add(struct gather *gather, struct pending *item, uint64_t limit_bytes, int64_t now_ms,
		struct list *ready);

/* Lets go what has waited long enough. At INT64_MAX that is all, and no memory stays behind. */
void gather_release(struct gather *gather, int64_t now_ms, struct list *ready);

/* What the series holds now waits no longer than a record that comes alone. */
void gather_hurry(struct gather *gather, uint64_t name, int64_t now_ms);

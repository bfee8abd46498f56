/* The store as its own files see it. */
#pragma once

#include "store/disk.h"
#include "store/handover.h"
#include "store/read/direct_area.h"
#include "store/read/doorkeeper.h"
#include "store/read/verified.h"
#include "store/set/absence.h"
#include "store/set/placement.h"

#define STORE_HINTS 65536

struct store {
	/* For lookups, in no order. The count never falls, and a disk that is gone stays valid. */
	_Atomic size_t disk_count;
	struct store_disk *_Atomic disks[STORE_MAX_DISKS];

	struct store_options options; /* without the disks; the directory is a copy */
	_Atomic size_t listed_count; /* as the members have it, but never 0 */
	_Atomic uint64_t capacity_bytes;
	_Atomic size_t max_payload;
	struct members members;
	struct absence_log absence;
	struct handover handover;
	struct pending_table pending;
	struct placement_table placement;
	struct verified_table verified;
	struct doorkeeper doorkeeper;
	struct shelf_totals shelves;
	struct direct_area *direct_area;
	_Atomic uint16_t hints[STORE_HINTS]; /* the disk where such a key was last found */
};

/* With the stripe locked. With `touch`, these also count a hit. */
struct pending *store_find_pending(const struct pending_stripe *stripe, const struct store_key *key,
				   bool touch);

/* Without the stripe's lock, this may miss a record that is just leaving the queue. */
struct store_disk *store_find_written(struct store *store, const struct store_key *key, bool touch,
				      struct index_entry *entry);

/* Keeps a replay from bringing the key back on that disk. False if its queue is full. */
bool store_queue_tombstone(struct store_disk *disk, const struct store_key *key);

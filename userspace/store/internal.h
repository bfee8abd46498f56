/* The store as its own files see it. */
#pragma once

#include "store/disk.h"
#include "store/read/direct_area.h"
#include "store/read/doorkeeper.h"
#include "store/read/verified.h"
#include "store/set/placement.h"

#define STORE_HINTS 65536

struct store {
	struct store_disk **disks;
	size_t disk_count;
	char *state_directory;
	bool (*may_rescue)(void *context, struct slice payload, uint64_t *sequence);
	void *context;
	uint64_t memory_bytes;
	uint64_t capacity_bytes;
	size_t max_payload;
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

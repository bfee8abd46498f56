/*
 * Chooses the disk for a record. Neighbours go to one disk for a run of a segment or more, and the
 * runs are dealt to the disks of a tier in proportion to their sizes. No lookup depends on the
 * choice, so the table of runs may forget any of them. Any thread may call it.
 */
#pragma once

#include <pthread.h>

#include "store/store.h"

struct placement_table {
	pthread_mutex_t lock; /* also covers each disk's `lead_bytes` */
	struct run_set *sets;
	size_t set_count;
	uint64_t runs_begun;
};

bool placement_init(struct placement_table *table, uint64_t memory_bytes);
void placement_release(struct placement_table *table);

/* `former` had the record that this one replaces, or is NULL. NULL if no disk takes the record. */
struct store_disk *placement_choose(struct store *store, const struct store_record *record,
				    struct store_disk *former);

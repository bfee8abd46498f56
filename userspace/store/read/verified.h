/*
 * The records whose pages were checked lately, and so may go to sendfile unread. It is a bounded
 * table that may forget any of them. Any thread may call these.
 */
#pragma once

#include <pthread.h>

#include "store/store.h"

struct verified_record {
	struct store_key key;
	const struct store_disk *disk;
	uint64_t offset; /* of its header */
	uint64_t lap;
	uint32_t payload_bytes;
	uint32_t checked_s; /* on the monotonic clock */
};

struct verified_table {
	struct verified_set *sets;
	size_t set_count;
};

bool verified_init(struct verified_table *table, uint64_t capacity_bytes);
void verified_release(struct verified_table *table);

void verified_add(struct verified_table *table, const struct verified_record *record);
bool verified_find(struct verified_table *table, const struct store_disk *disk, uint64_t offset,
		   struct verified_record *record);
void verified_remove(struct verified_table *table, const struct store_disk *disk, uint64_t offset);

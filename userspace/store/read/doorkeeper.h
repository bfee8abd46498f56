/*
 * Decides which cold records enter the page cache. Once that is full, each newcomer costs an
 * eviction, so only those are let in that were also read a short while ago. Any thread may call it.
 */
#pragma once

#include <stdatomic.h>

#include "store/format.h"

#define DOORKEEPER_SLOTS 65536

struct doorkeeper {
	_Atomic uint64_t free_pages; /* so many are let in at first */
	_Atomic uint64_t window_pages; /* "a short while", in pages that were read since */
	_Atomic uint64_t read_pages;
	_Atomic uint64_t
		slots[DOORKEEPER_SLOTS]; /* half a tag, and `read_pages` at its last read */
};

/* Again when the disks change. Without a size of memory, or with disks that fit in it, all are let
 * in. */
void doorkeeper_init(struct doorkeeper *keeper, uint64_t memory_bytes, uint64_t capacity_bytes);

/* Notes the read too. */
bool doorkeeper_admits(struct doorkeeper *keeper, const struct store_key *key, uint64_t size_bytes);

/*
 * Tells a chunk that is wanted again from one that a single viewer takes in ranges, by remembering
 * how far each was served. It may forget any of them. Any thread may call it.
 */
#pragma once

#include <stdatomic.h>

#include "cache/key.h"
#include "cache/rules/range.h"

#define POPULARITY_SLOTS 65536

struct popularity {
	_Atomic uint64_t slots[POPULARITY_SLOTS]; /* part of a key, and an offset in that chunk */
};

/* For a chunk that was fetched beyond what its viewer has asked for so far. */
void popularity_expect(struct popularity *popularity, const struct store_key *key, uint64_t offset);

/* Notes that `part` of a chunk is served, which `is_all` the rest. True if that is a hit. */
bool popularity_note(struct popularity *popularity, const struct store_key *key, struct range part,
		     bool is_all);

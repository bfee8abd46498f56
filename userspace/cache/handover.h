/* What the process from before an upgrade has stored or dropped since. For any thread. */
#pragma once

#include <string.h>

#include "store/store.h"

struct cache;

/* What stands for a URL in the invalidations of purge/handover.h. */
static inline uint64_t cache_handover_hash(const struct store_key *url_key)
{
	uint64_t hash;

	memcpy(&hash, url_key->bytes, sizeof(hash));
	return hash;
}

/* Waits a little for a disk that is busy. */
void cache_inherit_record(struct cache *cache, const struct store_record *record);
void cache_inherit_removal(struct cache *cache, const struct store_key *key);

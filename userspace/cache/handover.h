/* What the process from before an upgrade has stored or dropped since. For any thread. */
#pragma once

#include "store/store.h"

struct cache;

/* Waits a little for a disk that is busy. */
void cache_inherit_record(struct cache *cache, const struct store_record *record);
void cache_inherit_removal(struct cache *cache, const struct store_key *key);

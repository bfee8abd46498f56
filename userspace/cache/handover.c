#include "cache/handover.h"

#include <unistd.h>

#include "cache/cache.h"
#include "cache/state.h"
#include "upgrade/inheritance.h"

#define BUSY_RETRIES 50
#define BUSY_PAUSE_US 2000

void cache_inherit_removal(struct cache *cache, const struct store_key *key)
{
	catalog_invalidate(&cache->catalog, key);
}

/* False if this process has fetched or invalidated the key itself, which may have been later. */
static bool put_unless_known(struct catalog *catalog, const struct store_record *record,
			     enum store_put_result *result)
{
	struct catalog_stripe *stripe = &catalog->stripes[catalog_place(&record->key, 0).stripe];

	pthread_mutex_lock(&stripe->lock);

	struct object *current = hot_table_get(catalog->hot, &record->key, false);
	bool is_known = current && current->place.asked_us && !inheritance_is_pending();

	if (!is_known) {
		*result = store_put(catalog->store, record);
		hot_table_remove(catalog->hot, &record->key);
		stripe->changes++;
	}
	pthread_mutex_unlock(&stripe->lock);
	object_drop(current);
	return !is_known;
}

void cache_inherit_record(struct cache *cache, const struct store_record *record)
{
	enum store_put_result result;

	for (int retries = 0; put_unless_known(&cache->catalog, record, &result); retries++) {
		/* No queue moves before the takeover. */
		if (result != STORE_PUT_BUSY || retries == BUSY_RETRIES || inheritance_is_pending())
			return;
		usleep(BUSY_PAUSE_US);
	}
	/* One without a sequence may be the mark of an invalidation. */
	if (record->sequence == STORE_NO_SEQUENCE)
		cache_inherit_removal(cache, &record->key);
}

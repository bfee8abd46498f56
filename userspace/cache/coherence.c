#include "cache/coherence.h"

#include "cache/handover.h"
#include "purge/handover.h"
#include "purge/link.h"

bool coherence_settle(struct cache_transaction *transaction)
{
	enum purge_sync sync =
		purge_log_sync(transaction->cache->catalog.purges, &transaction->request->asker);

	if (sync == PURGE_IN_SYNC_SOON) {
		if (!transaction->sync_deadline_ms)
			transaction->sync_deadline_ms = loop_now_ms() + PURGE_CATCH_UP_WAIT_MS;
		if (loop_now_ms() < transaction->sync_deadline_ms) {
			timer_start(&transaction->timer, PURGE_CATCH_UP_POLL_MS);
			return false;
		}
	}
	transaction->out_of_sync =
		sync != PURGE_IN_SYNC ||
		purge_log_may_lack_invalidation(transaction->cache->catalog.purges,
						cache_handover_hash(&transaction->lookup.url_key));
	if (!transaction->out_of_sync)
		return true;

	struct purge_position own = purge_log_position(transaction->cache->catalog.purges);

	/* Another request's fetch would not tell a parent of this asker's position. */
	transaction->alone = !purge_position_covers(&own, &transaction->request->asker);
	transaction->fill.asked_after_us = clock_monotonic_us();
	return true;
}

void coherence_drop_unprovable(struct cache_transaction *transaction)
{
	struct lookup *lookup = &transaction->lookup;
	struct slice tag = http_fields_get(&lookup->object->content.fields, HTTP_ETAG);

	if (!transaction->out_of_sync || slice_starts_with(tag, SLICE("\"")))
		return;
	object_drop(lookup->object);
	lookup->object = NULL;
}

const char *coherence_detail(const struct cache_transaction *transaction,
			     const struct fill_progress *progress)
{
	if (transaction->out_of_sync)
		return "purges-unknown";
	return progress->from_upstream ? "peer" : NULL;
}

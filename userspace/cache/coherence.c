#include "cache/coherence.h"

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
	transaction->alone = transaction->out_of_sync = sync != PURGE_IN_SYNC;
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

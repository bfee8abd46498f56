#include "cache/trust.h"

bool trust_settle(struct cache_transaction *transaction)
{
	enum purge_trust trust =
		purge_log_trust(transaction->cache->catalog.purges, &transaction->request->asker);

	if (trust == PURGE_TRUSTED_SOON) {
		if (!transaction->trust_deadline_ms)
			transaction->trust_deadline_ms = loop_now_ms() + PURGE_CATCH_UP_WAIT_MS;
		if (loop_now_ms() < transaction->trust_deadline_ms) {
			timer_start(&transaction->timer, PURGE_CATCH_UP_POLL_MS);
			return false;
		}
	}
	transaction->alone = transaction->doubted = trust != PURGE_TRUSTED;
	return true;
}

void trust_drop_unprovable(struct cache_transaction *transaction)
{
	struct lookup *lookup = &transaction->lookup;
	struct slice tag = http_fields_get(&lookup->object->content.fields, HTTP_ETAG);

	if (!transaction->doubted || slice_starts_with(tag, SLICE("\"")))
		return;
	object_drop(lookup->object);
	lookup->object = NULL;
}

const char *trust_detail(const struct cache_transaction *transaction,
			 const struct fill_progress *progress)
{
	if (transaction->doubted)
		return "purges-unknown";
	return progress->from_upstream ? "peer" : NULL;
}

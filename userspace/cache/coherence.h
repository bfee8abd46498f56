/* When what is stored may not be served although it is fresh: the cases that only clusters have. */
#pragma once

#include "base/clock.h"
#include "cache/transaction.h"

/* Sets `out_of_sync`. False if this node may soon have caught up; the task is then run again. */
bool coherence_settle(struct cache_transaction *transaction);

/* The object may not even stand in for a failing origin. */
static inline bool coherence_withholds(const struct cache_transaction *transaction,
				       const struct object *object)
{
	return transaction->out_of_sync ||
	       (transaction->request->asker_keeps && atomic_load(&object->soft_purged_ms));
}

static inline bool coherence_demands_validation(const struct cache_transaction *transaction,
						const struct object *object)
{
	int64_t limit_ms = transaction->request->confirm_after_ms;

	return coherence_withholds(transaction, object) ||
	       (limit_ms && clock_monotonic_us() - object->place.asked_us > limit_ms * 1000 &&
		!object_is_backing_off(object));
}

/* Drops the lookup's object if a 304 could not show that no purge was missed. */
void coherence_drop_unprovable(struct cache_transaction *transaction);

/* A token for Cache-Status, or NULL. */
const char *coherence_detail(const struct cache_transaction *transaction,
			     const struct fill_progress *progress);

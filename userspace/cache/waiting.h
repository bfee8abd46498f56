/* A request that is attached to a fill: how long it waits, and whether it takes what comes. */
#pragma once

#include "cache/transaction.h"

/* Whether the fill's request had other credentials than this one. */
bool waiting_is_for_stranger(const struct cache_transaction *transaction,
			     const struct fill_progress *progress);

/* Whether another request's response answers this one too. */
bool waiting_may_share(struct cache_transaction *transaction, const struct fill_progress *progress);

/* These two are true if the request is to wait on; its task is then run again. */
bool waiting_for_head(struct cache_transaction *transaction, const struct fill_progress *progress);

/* Sets `growing_range` as struct delivery_source has it. */
bool waiting_for_body(struct cache_transaction *transaction, const struct fill_progress *progress,
		      struct range *growing_range);

/* The length of the fill's body, if its head said so or all has arrived. */
uint64_t waiting_length(const struct fill_progress *progress);

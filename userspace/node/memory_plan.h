/* Shares the node's memory out among the settings that the configuration leaves open. */
#pragma once

#include "node/config.h"

struct memory_plan {
	uint64_t shared_bytes; /* all but the RAM stores that were asked for */
	uint64_t default_store_bytes; /* 0 if stores were asked for */
	uint64_t fill_bytes;
	uint64_t write_queue_bytes; /* of each store */
	uint64_t socket_bytes;
	unsigned workers;
};

struct memory_plan memory_plan_make(const struct config *config, uint64_t memory_bytes,
				    unsigned cores);

uint64_t memory_plan_hot_bytes(const struct memory_plan *plan, const struct config *config,
			       uint64_t store_bytes);

/* `config` may be a later one than the plan was made from. */
uint64_t memory_plan_client_bytes(const struct memory_plan *plan, const struct config *config);

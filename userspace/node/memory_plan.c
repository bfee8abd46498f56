#include "node/memory_plan.h"

/*
 * With the eighth that a disk store takes for direct reads, in place of STORE_PART, the shares come
 * to three quarters at most, and a sixteenth more where hard disks gather runs. The rest is for the
 * index, for what each thread keeps for reuse, for the heap's gaps and for the page cache.
 */
#define CLIENT_PART 4
#define SOCKET_PART 8
#define STORE_PART 8
#define HOT_PART 8
#define FILL_PART 16
#define WRITE_QUEUE_PART 16

#define MAX_FILL_BYTES (256 * MIB)
#define MAX_WRITE_QUEUE_BYTES (32 * MIB)
#define MIN_STORE_BYTES (4 * MIB)
#define BYTES_PER_WORKER (128 * MIB)

static uint64_t ram_store_bytes(const struct config *config)
{
	uint64_t bytes = 0;

	for (size_t i = 0; !config->has_default_store && i < config->stores.count; i++)
		if (!config->stores.items[i].path)
			bytes += config->stores.items[i].size_bytes;
	return bytes;
}

struct memory_plan memory_plan_make(const struct config *config, uint64_t memory_bytes,
				    unsigned cores)
{
	/* Stores that leave next to nothing may never fill up, so the node still has to work. */
	uint64_t shared = memory_bytes - MIN(ram_store_bytes(config), memory_bytes / 8 * 7);
	uint64_t store = MAX(align_down(shared / STORE_PART, MIB), MIN_STORE_BYTES);

	return (struct memory_plan){
		.shared_bytes = shared,
		.default_store_bytes = config->has_default_store
					       ? MIN(config->stores.items[0].size_bytes, store)
					       : 0,
		.fill_bytes = config->fill_memory_bytes ?: MIN(MAX_FILL_BYTES, shared / FILL_PART),
		.write_queue_bytes = MIN(MAX_WRITE_QUEUE_BYTES,
					 shared / WRITE_QUEUE_PART / config->stores.count),
		.socket_bytes = shared / SOCKET_PART,
		.workers = config->workers
				   ?: MIN(cores,
					  align_up(shared, BYTES_PER_WORKER) / BYTES_PER_WORKER),
	};
}

uint64_t memory_plan_hot_bytes(const struct memory_plan *plan, const struct config *config,
			       uint64_t store_bytes)
{
	return config->hot_table_bytes ?: MIN(plan->shared_bytes / HOT_PART, store_bytes / 4);
}

uint64_t memory_plan_client_bytes(const struct memory_plan *plan, const struct config *config)
{
	return config->client_memory_bytes ?: plan->shared_bytes / CLIENT_PART;
}

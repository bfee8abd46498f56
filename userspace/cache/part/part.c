#include "cache/part/part.h"

#include "config/values.h"
#include "edge/node_private.h"
#include "edge/prefetch/prefetch.h"

static const struct key keys[] = {
	KEY(config, "hot_table_size", hot_table_bytes, size_value,
	    "memory for ready-to-send heads and small bodies", .min = 1, .is_same = same_bytes),
	KEY(config, "fill_memory", fill_memory_bytes, size_value,
	    "memory for bodies on their way in", .min = MIB, .is_same = same_bytes),
	{ 0 },
};

static bool create_cache(struct node *node, struct error *error)
{
	uint64_t capacity = store_capacity_bytes(node->facts.store);
	struct cache_options options = {
		.store = node->facts.store,
		.purges = node->facts.purges,
		.hot_bytes = memory_plan_hot_bytes(&node->memory, node->config, capacity),
		.fill_bytes = node->memory.fill_bytes,
	};

	options.offload = node->offload = offload_create(node->facts.worker_count, error);
	if (node->offload)
		node->facts.cache = cache_create(&options, error);
	if (!node->facts.cache)
		return false;
	node->prefetcher = prefetcher_create(node->facts.cache);
	return node->prefetcher || error_set(error, "out of memory");
}

static void destroy_cache(struct node *node)
{
	prefetcher_destroy(node->prefetcher);
	if (node->facts.cache)
		cache_destroy(node->facts.cache);
}

static const struct control_route routes[] = {
	{ "GET", "/v1/explain", CONFIG_ROLE_READ, 0, "url header", control_explain },
	{ "POST", "/v1/warm", CONFIG_ROLE_PURGE, CONTROL_CHANGES, "url header", control_warm },
	{ "PUT", "/v1/put", CONFIG_ROLE_ADMIN, CONTROL_CHANGES | CONTROL_STREAMS, "url header",
	  control_put },
	{ 0 },
};

const struct node_part cache_part = {
	.keys = keys,
	.start = create_cache,
	.close = destroy_cache,
	.routes = routes,
};

#include "store/part/part.h"

#include <inttypes.h>
#include <stdlib.h>

#include "base/log.h"
#include "config/schema.h"
#include "edge/node_private.h"

static bool same_stores(const void *a, const void *b, size_t size)
{
	const struct config_store_list *first = a, *second = b;

	(void)size;
	if (first->count != second->count)
		return false;
	for (size_t i = 0; i < first->count; i++) {
		const struct config_store *x = &first->items[i], *y = &second->items[i];

		if (!setting_is_same(x->path, y->path) || x->size_bytes != y->size_bytes ||
		    x->tier != y->tier || x->average_object_bytes != y->average_object_bytes)
			return false;
	}
	return true;
}

static const struct key keys[] = {
	KEY(config, "stores", stores, store_section, "where objects are kept", .flags = KEY_FILTER,
	    .fallback = "ram:256MiB", .is_same = same_stores),
	{ 0 },
};

static bool check_stores(struct reader *reader, struct config *config,
			 const struct document_node *root)
{
	const struct config_store *stores = config->stores.items;

	for (size_t i = 0; i < config->stores.count; i++) {
		for (size_t j = 0; stores[i].path && j < i; j++)
			if (stores[j].path && strcmp(stores[i].path, stores[j].path) == 0)
				return reader_fail(
					reader,
					schema_place(root, "stores", reader->flags->stores.count),
					"two stores have the path %s", stores[i].path);
	}
	return true;
}

/* The purge log opens after the store, but before anything is written, and so rescued. */
static bool may_rescue(void *node, struct slice payload, uint64_t *sequence)
{
	return cache_may_rescue(((struct node *)node)->facts.purges, payload, sequence);
}

static bool open_store(struct node *node, struct error *error)
{
	const struct config *config = node->config;
	struct store_disk_options *disks = calloc(config->stores.count, sizeof(*disks));
	struct store_options options = {
		.disks = disks,
		.disk_count = config->stores.count,
		.queue_bytes = node->memory.write_queue_bytes,
		.overwrite = config->overwrite_store,
		.memory_bytes = node->memory.shared_bytes,
		.state_directory = state_directory(&node->state),
		.may_rescue = may_rescue,
		.context = node,
	};

	if (!disks)
		return error_set(error, "out of memory");
	for (size_t i = 0; i < config->stores.count; i++) {
		const struct config_store *store = &config->stores.items[i];

		disks[i] = (struct store_disk_options){
			.path = store->path,
			.size_bytes = node->memory.default_store_bytes ?: store->size_bytes,
			.tier = zone_store_tier(store->tier),
			.average_record_bytes = store->average_object_bytes,
		};
	}
	node->facts.store = store_open(&options, error);
	free(disks);
	return node->facts.store && state_link_stores(&node->state, config, error);
}

static bool warn_of_memory(struct node *node, struct error *error)
{
	uint64_t memory_bytes = 0;

	(void)error;
	for (size_t i = 0; i < node->config->stores.count; i++) {
		if (node->config->stores.items[i].path)
			return true;
		memory_bytes += node->config->stores.items[i].size_bytes;
	}
	log_line("caching in %" PRIu64 " MiB of memory, which a restart empties; "
		 "--store PATH:SIZE uses a disk",
		 (node->memory.default_store_bytes ?: memory_bytes) / MIB);
	return true;
}

static void close_store(struct node *node)
{
	if (node->facts.store)
		store_close(node->facts.store);
}

const struct node_part store_part = {
	.keys = keys,
	.check = check_stores,
	.acquire = open_store,
	.serve = warn_of_memory,
	.close = close_store,
	.routes = store_routes,
	.section = "disks",
	.describe = store_describe,
	.metrics = &store_metrics,
};

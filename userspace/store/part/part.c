#include "store/part/part.h"

#include <inttypes.h>
#include <stdlib.h>

#include "base/log.h"
#include "config/schema.h"
#include "edge/node_private.h"
#include "store/handover.h"
#include "upgrade/hooks.h"

/* The former process serves meanwhile, and has a deadline of its own. */
#define UPGRADE_PATIENCE_MS (INT64_C(3600) * 1000)

static const struct key keys[] = {
	KEY(config, "stores", stores, store_section, "where objects are kept", .flags = KEY_FILTER,
	    .fallback = "ram:256MiB"),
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

/* The purge log opens after the store. Until then a record keeps the sequence that it has. */
static bool may_rescue(void *context, struct slice payload, uint64_t *sequence)
{
	struct node *node = context;

	return !atomic_load(&node->has_started) ||
	       cache_may_rescue(node->facts.purges, payload, sequence);
}

static int open_denied(void *node, const char *path, int flags)
{
	return opener_open_store(((struct node *)node)->opener, path, flags);
}

/* An array to be freed, or NULL. */
static struct store_disk_options *list_disks(const struct node *node, const struct config *config)
{
	struct store_disk_options *disks = calloc(config->stores.count, sizeof(*disks));
	uint64_t default_bytes = config->has_default_store ? node->memory.default_store_bytes : 0;

	for (size_t i = 0; disks && i < config->stores.count; i++) {
		const struct config_store *store = &config->stores.items[i];

		disks[i] = (struct store_disk_options){
			.path = store->path,
			.size_bytes = default_bytes ?: store->size_bytes,
			.tier = zone_store_tier(store->tier),
			.average_record_bytes = store->average_object_bytes,
		};
	}
	return disks;
}

static bool open_store(struct node *node, struct error *error)
{
	const struct config *config = node->config;
	struct store_disk_options *disks = list_disks(node, config);
	struct store_options options = {
		.disks = disks,
		.disk_count = config->stores.count,
		.queue_bytes = node->memory.write_queue_bytes,
		.overwrite = config->overwrite_store,
		.memory_bytes = node->memory.shared_bytes,
		.state_directory = state_directory(&node->state),
		.patience_ms = inheritance_is_pending() ? UPGRADE_PATIENCE_MS : 0,
		.may_rescue = may_rescue,
		.open_denied = open_denied,
		.context = node,
	};

	if (!disks)
		return error_set(error, "out of memory");
	if (inheritance_ask("stores", error))
		node->facts.store = store_open(&options, error);
	free(disks);
	return node->facts.store && state_link_stores(&node->state, config, error);
}

static bool has_a_path(const struct config *config)
{
	for (size_t i = 0; i < config->stores.count; i++)
		if (config->stores.items[i].path)
			return true;
	return false;
}

static void change_disks(struct node *node, const struct config *config)
{
	struct store_disk_options *disks = list_disks(node, config);
	struct error error = { "out of memory" };

	if (!disks || !store_set_disks(node->facts.store, disks, config->stores.count, &error))
		log_line("not all stores were changed: %s", error.text);
	free(disks);
	if (state_directory(&node->state) && !state_link_stores(&node->state, config, &error))
		log_line("%s", error.text);
	if (!state_directory(&node->state) && has_a_path(config))
		log_line("this node started without a state directory, so the next start will not "
			 "find what it stores until then");
}

static bool warn_of_memory(struct node *node, struct error *error)
{
	uint64_t memory_bytes = 0;

	(void)error;
	if (has_a_path(node->config))
		return true;
	for (size_t i = 0; i < node->config->stores.count; i++)
		memory_bytes += node->config->stores.items[i].size_bytes;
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

static bool give(struct node *node, int channel, struct error *error)
{
	return store_freeze(node->facts.store, error) &&
	       store_give(node->facts.store, channel, error);
}

static void take_back(struct node *node)
{
	store_thaw(node->facts.store);
}

static void let_go(struct node *node)
{
	store_let_go(node->facts.store);
}

static void take_over(struct node *node)
{
	store_take_over(node->facts.store);
}

static const struct upgrade_hooks upgrade = { .name = "stores",
					      .give = give,
					      .take_back = take_back,
					      .let_go = let_go,
					      .take_over = take_over };

const struct node_part store_part = {
	.keys = keys,
	.check = check_stores,
	.acquire = open_store,
	.serve = warn_of_memory,
	.close = close_store,
	.reloaded = change_disks,
	.upgrade = &upgrade,
	.routes = store_routes,
	.section = "disks",
	.describe = store_describe,
	.metrics = &store_metrics,
};

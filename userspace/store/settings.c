#include "store/settings.h"

#include "config/values.h"

static const struct value_type store_tier_value = CHOICE(tier, "ram", "ssd", "hdd", "auto");

static const struct key store_keys[] = {
	KEY(config_store, "path", path, path_value, "a file or block device"),
	KEY(config_store, "size", size_bytes, size_value, "the store's size", .min = MIB),
	KEY(config_store, "tier", tier, store_tier_value, "the kind of disk", .fallback = "auto"),
	KEY(config_store, "average_object_size", average_object_bytes, size_value,
	    "what the index is sized for", .min = 64, .max = GIB),
	{ 0 },
};

/* PATH[:SIZE] or ram:SIZE. */
static bool read_short_store(struct reader *reader, const struct document_node *node, void *value)
{
	struct config_store *store = value;
	struct document_node path = *node, size = *node;
	const char *colon = strrchr(node->text.data, ':');

	/* The names under /dev/disk have colons and digits of their own. */
	if (colon && !strchr(colon, '/') && !slice_starts_with(node->text, SLICE("/dev/disk/"))) {
		path.text.length = (size_t)(colon - node->text.data);
		size.text = slice_from_string(colon + 1);
		if (!schema_read_key(reader, schema_find_key(&store_section, "size"), &size, store))
			return false;
	}
	store->tier = slice_equal(path.text, SLICE("ram")) ? TIER_RAM : TIER_DETECT;
	return store->tier == TIER_RAM || schema_read(reader, &path_value, &path, &store->path);
}

static bool finish_store(struct reader *reader, const struct document_node *node, void *value)
{
	const struct config_store *store = value;

	if (!store->path && store->tier != TIER_RAM)
		return reader_fail(reader, node, "a store needs a path, or \"tier: ram\"");
	return store->path || store->size_bytes ||
	       reader_fail(reader, node, "a store in memory needs a size");
}

const struct value_type store_section =
	SECTION(config_store, store_keys, .read = read_short_store, .finish = finish_store);

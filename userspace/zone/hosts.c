#include "zone/hosts.h"

struct host_entry {
	struct slice name;
	const struct zone *zone;
};

bool host_table_init(struct host_table *table, size_t count, struct arena *arena)
{
	size_t capacity = 4;

	while (capacity < 2 * count)
		capacity *= 2;
	*table = (struct host_table){ .mask = capacity - 1 };
	table->entries = arena_allocate_zeroed(arena, capacity * sizeof(*table->entries));
	return table->entries != NULL;
}

/* FNV-1a. Clients cannot add names, so they cannot lengthen a probe. */
static size_t hash_name(struct slice name)
{
	uint64_t hash = 0xcbf29ce484222325;

	for (size_t i = 0; i < name.length; i++)
		hash = (hash ^ (uint8_t)ascii_lower(name.data[i])) * 0x100000001b3;
	return hash ^ hash >> 32;
}

/* The name's entry, or the free one where it belongs. */
static struct host_entry *probe(const struct host_table *table, struct slice name)
{
	for (size_t i = hash_name(name);; i++) {
		struct host_entry *entry = &table->entries[i & table->mask];

		if (!entry->zone || slice_equal_nocase(entry->name, name))
			return entry;
	}
}

const struct zone *host_table_add(struct host_table *table, struct slice name,
				  const struct zone *zone)
{
	struct host_entry *entry = probe(table, name);

	if (entry->zone)
		return entry->zone;
	*entry = (struct host_entry){ name, zone };
	table->longest_name = MAX(table->longest_name, name.length);
	return NULL;
}

const struct zone *host_table_find(const struct host_table *table, struct slice name)
{
	return name.length <= table->longest_name ? probe(table, name)->zone : NULL;
}

const struct zone *host_table_match(const struct host_table *table, struct slice name)
{
	const struct zone *zone = NULL;

	if (!slice_starts_with(name, SLICE(".")))
		zone = host_table_find(table, name);
	for (size_t i = 1; !zone && i < name.length; i++)
		if (name.data[i] == '.')
			zone = host_table_find(table, slice_skip(name, i));
	return zone ?: host_table_find(table, SLICE("*"));
}

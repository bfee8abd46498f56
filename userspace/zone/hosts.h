/* Zones by name, in a hash table that ignores letter case. It is filled once, then only read. */
#pragma once

#include "base/arena.h"

struct zone;

struct host_table {
	struct host_entry *entries;
	size_t mask;
	size_t longest_name;
};

/* Makes room for `count` names. */
bool host_table_init(struct host_table *table, size_t count, struct arena *arena);

/* Borrows `name`. If it is taken, returns the zone that has it; otherwise NULL. */
const struct zone *host_table_add(struct host_table *table, struct slice name,
				  const struct zone *zone);

const struct zone *host_table_find(const struct host_table *table, struct slice name);

/* The name itself, else the longest wildcard (entered as ".example.com"), else "*". */
const struct zone *host_table_match(const struct host_table *table, struct slice name);

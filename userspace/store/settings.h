/* The `stores` of a configuration. */
#pragma once

#include "config/types.h"

struct config_store {
	const char *path; /* NULL for memory */
	uint64_t size_bytes; /* 0: what the store or device already has */
	enum tier tier;
	uint64_t average_object_bytes; /* 0 for the store's default */
};

struct config_store_list {
	struct config_store *items;
	size_t count;
};

extern const struct value_type store_section;

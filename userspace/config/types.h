/* The kinds of value that the node's and the zones' settings share. */
#pragma once

#include "base/slice.h"
#include "net/address.h"
#include "net/cidr.h"

#define LIST_OF(type)         \
	struct {              \
		type *items;  \
		size_t count; \
	}

/* A NUL follows each, outside the slice. */
struct slice_list {
	struct slice *items;
	size_t count;
};

struct string_list {
	const char **items;
	size_t count;
};

struct address_list {
	struct address *items;
	size_t count;
};

struct ip_list {
	struct ip *items;
	size_t count;
};

/* PEM files, which loading a configuration does not open. */
struct certificate_files {
	const char *chain, *key;
	unsigned line; /* in the configuration file; 0 for flags */
};

struct certificate_list {
	struct certificate_files *items;
	size_t count;
};

enum tier {
	TIER_RAM,
	TIER_SSD,
	TIER_HDD,
	TIER_DETECT, /* for stores only */
};

/* Either may be NULL. */
bool setting_is_same(const char *a, const char *b);
bool string_lists_are_same(const struct string_list *a, const struct string_list *b);

/* The country of an address, from a MaxMind database that is held in memory. Any thread may ask. */
#pragma once

#include "config/types.h"

/* ISO 3166's two letters, in capitals. */
struct country {
	char code[2];
};

#define COUNTRY_UNKNOWN ((struct country){ { 'Z', 'Z' } })

struct country_list {
	struct country *items;
	size_t count;
};

struct country_database;

extern const struct value_type country_value; /* struct country */
extern const struct value_type country_database_value; /* struct country_database *, from a path */

/* COUNTRY_UNKNOWN if there is no database, or it does not say. */
struct country country_of(const struct country_database *database, const struct ip *ip);

bool country_list_has(const struct country_list *list, struct country country);

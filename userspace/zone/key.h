/* What tells a zone's objects apart. zone.h declares what requests use. */
#pragma once

#include "purge/purge.h"
#include "zone/zone.h"

/* In the URL by which purges name an object, if its key leaves the host out. No Host is this. */
#define KEY_ANY_HOST SLICE("*")

/* One spelling for all those of a cookie's or a field's name that an origin may read alike. */
struct slice key_fold_name(struct slice name, struct arena *arena);

struct purge_rules {
	struct purge_rule *items;
	size_t count;
};

/*
 * `rule` is by URL or by prefix, and lacks its text. Gives the rules that cover every key which the
 * zone and its routes make of this host and cleaned target.
 */
struct purge_rules key_purge_rules(const struct zone *zone, struct purge_rule rule,
				   struct slice host, struct slice target, struct arena *arena);

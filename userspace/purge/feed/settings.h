/* The `purge` section of a configuration. Only a restart applies a change to it. */
#pragma once

#include "config/types.h"

struct config_parent {
	struct string_list urls; /* admin listeners, as "https://192.0.2.1:9443" */
	struct slice token;
	const char *ca; /* NULL for the system's authorities */
	int64_t timeout_ms;
};

struct config_feed {
	int64_t max_staleness_ms;
	int64_t max_outage_ms;
	unsigned history;
	bool serve_feed;
	int64_t feed_lease_ms;
	struct config_parent *parent; /* NULL without one */
	const char *name; /* NULL for the name in the cluster, or else the host's */
};

struct value_type;
extern const struct value_type feed_section;

bool feed_settings_are_same(const struct config_feed *a, const struct config_feed *b);

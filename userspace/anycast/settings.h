/* The `anycast` section. Only a restart of the daemon and the announcer applies a change to it. */
#pragma once

#include "config/types.h"
#include "net/cidr.h"

struct config_neighbor {
	struct ip address, source; /* the source is of version 0 unless it was given */
	uint32_t asn;
	struct slice password; /* has nothing that could end a quoted string */
	const char *interface; /* likewise */
	unsigned multihop; /* 0 for a neighbour on the same link */
	bool bfd;
};

struct config_community {
	uint32_t parts[3];
	unsigned part_count; /* 3 for a large one, else 2 */
};

struct config_probe {
	int64_t interval_ms, timeout_ms;
	unsigned rise, fall;
};

struct config_overload {
	unsigned load_percent, floor_percent;
	int64_t after_ms;
};

/* Each is a program and its arguments, or empty. */
struct config_hooks {
	struct string_list announce, degrade, withdraw;
	int64_t timeout_ms;
};

struct config_anycast {
	uint32_t asn; /* not 0 if there are neighbours */
	struct ip router_id; /* of version 0 to let BIRD choose */
	struct cidr_list prefixes; /* never empty; each has a service address */
	LIST_OF(struct config_neighbor) neighbors;
	LIST_OF(struct config_community) communities;
	const char *bird_socket;
	unsigned prepend;
	int64_t bgp_hold_ms, converge_ms, hold_down_ms, max_hold_down_ms, watchdog_ms;
	struct config_probe probe;
	struct config_overload overload;
	struct config_hooks hooks;
	uint64_t digest; /* of the section as it was written */
};

struct config;
struct document_node;
struct reader;

extern const struct value_type anycast_section;

/* Checks the section, if there is one, against the service addresses. `root` is the whole file. */
bool anycast_settings_check(struct reader *reader, struct config *config,
			    const struct document_node *root);

bool anycast_settings_are_same(const struct config_anycast *a, const struct config_anycast *b);

bool anycast_uses_bfd(const struct config_anycast *settings);

#define ANYCAST_PREFIX_TEXT_BYTES (INET6_ADDRSTRLEN + sizeof("/128"))

/* "192.0.2.0/24". Returns `text`. */
const char *anycast_format_prefix(const struct cidr *prefix, char text[ANYCAST_PREFIX_TEXT_BYTES]);

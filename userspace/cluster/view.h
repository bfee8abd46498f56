/*
 * The members of a cluster at one moment, and who owns each slot. A view never changes, so any
 * thread may read one that it holds. Nodes that see the same members derive the same first and
 * second owners.
 */
#pragma once

#include "base/refcount.h"
#include "cluster/settings.h"
#include "shard.h"

#define CLUSTER_MAX_MEMBERS 255
#define CLUSTER_NOBODY 255 /* in place of a member's index */

enum member_state {
	MEMBER_ACTIVE,
	MEMBER_DRAINING, /* it still answers, but owns no slot while any member is active */
};

#define MEMBER_LISTED_SERVICES 32

/* What should be the same on all members, and may not be. */
struct member_traits {
	bool are_known; /* a member of 58d5f19 tells of none */
	uint16_t tunnel_port; /* 0 unless it steers, and so sends heartbeats */
	uint16_t service_count;
	uint32_t services_digest; /* of all, also those that the list has no room for */
	struct address services[MEMBER_LISTED_SERVICES];
	char zone_difference[200]; /* how its zones depart from the published ones, or empty */
};

struct member {
	char name[CLUSTER_NAME_MAX_BYTES + 1]; /* also a DNS name in its certificate */
	unsigned weight;
	enum member_state state;
	bool shedding;
	bool degraded; /* its route has a lower preference */
	struct member_traits traits;
	struct address peer; /* with mutual TLS */
	struct address plaintext_peer; /* of the family AF_UNSPEC if it has none */
	struct ip ipv4, ipv6; /* for encapsulated packets; of version 0 if it has none */
	int64_t lease; /* differs each time that it registers */
	unsigned slot_count; /* as first owner */
};

/* Indexes into the view's members, or CLUSTER_NOBODY. */
struct slot_owners {
	uint8_t first; /* nobody only in a view without members: serve locally */
	uint8_t second;
	uint8_t previous; /* the first owner before this one, if seen here and still a member */
};

struct cluster_view {
	struct refcount references;
	uint64_t generation; /* counts this process's views, from 1 */
	int64_t moved_ms; /* on the monotonic clock, when a slot last changed its first owner */
	uint8_t self; /* CLUSTER_NOBODY while this node is not registered */
	size_t member_count;
	struct member members[CLUSTER_MAX_MEMBERS]; /* sorted by name, so indexes differ by view */
	struct slot_owners slots[SHARD_SLOTS];
};

/*
 * With one reference, or NULL if memory is short. `members` are sorted by name. `self` is the lease
 * of this node, and `former` the view before this one or NULL.
 */
struct cluster_view *cluster_view_create(const struct member *members, size_t count, int64_t self,
					 const struct cluster_view *former);

struct cluster_view *cluster_view_hold(struct cluster_view *view);

/* NULL is ignored. */
void cluster_view_drop(struct cluster_view *view);

/* A member's index, or CLUSTER_NOBODY. */
uint8_t cluster_view_find(const struct cluster_view *view, struct slice name);

/* For a Host value as it was sent, and a path that may have a query. */
uint16_t cluster_slot(struct slice host, struct slice path);

/* As cluster_slot(), but with `by_url` the file's name counts too. The query never does. */
uint16_t cluster_slot_by(struct slice host, struct slice path, bool by_url);

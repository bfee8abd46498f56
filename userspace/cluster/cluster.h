/*
 * This node's place in a cluster: its registration in etcd and its view of the members. While etcd
 * cannot be reached the last view stays. Any thread may call what follows unless a comment says
 * otherwise, and only those that say so wait.
 */
#pragma once

#include "base/list.h"
#include "cluster/etcd/etcd.h"
#include "cluster/view.h"
#include "node/config.h"

struct cluster;

/* Reads the certificates through `flags`, and starts nothing. `settings` must outlive it. */
struct cluster *cluster_create(const struct config_cluster *settings,
			       const struct config_flags *flags, struct error *error);

/*
 * Joins, once this node answers its peers. It waits a moment for etcd and then goes on trying in
 * the background; it fails if another running node has this one's name.
 */
bool cluster_start(struct cluster *cluster, struct error *error);

/* Gives up the lease, waiting a moment for etcd. The view stays as it is. May be repeated. */
void cluster_leave(struct cluster *cluster);

/* Leaves, if need be. NULL is ignored. */
void cluster_destroy(struct cluster *cluster);

const struct config_cluster *cluster_settings(const struct cluster *cluster);

/* PEM, for mutual TLS between members. It lives as long as the cluster. */
struct cluster_credentials {
	struct slice ca, chain, key;
};

const struct cluster_credentials *cluster_credentials(const struct cluster *cluster);

/* A client of the caller's own, to cancel and destroy before the cluster is destroyed. */
struct etcd *cluster_connect(const struct cluster *cluster, struct error *error);

/* ---- Members ---- */

/* Each member has the key CLUSTER_MEMBERS_PREFIX + name, under its lease. */
#define CLUSTER_MEMBERS_PREFIX "members/"

/* The range of those keys. It leaves out the seats of purge/feed/outage, which sort before it. */
#define CLUSTER_MEMBERS_START SLICE(CLUSTER_MEMBERS_PREFIX "+")
#define CLUSTER_MEMBERS_END SLICE("members0")

/* Never NULL. It takes a lock: a worker keeps its view until cluster_generation() differs. */
struct cluster_view *cluster_hold_view(struct cluster *cluster);

/* That of the current view; one atomic load. */
uint64_t cluster_generation(const struct cluster *cluster);

struct cluster_subscriber {
	/* One call at a time, on any thread but a worker. It must not subscribe or unsubscribe. */
	void (*changed)(struct cluster_subscriber *subscriber, struct cluster_view *view);
	struct list link;
};

/* Calls `changed` with the current view before it returns, and then with each new one. */
void cluster_subscribe(struct cluster *cluster, struct cluster_subscriber *subscriber);

/* Waits for a running call; none follows. */
void cluster_unsubscribe(struct cluster *cluster, struct cluster_subscriber *subscriber);

/* Views show these once etcd has them. */
void cluster_set_state(struct cluster *cluster, enum member_state state);
void cluster_set_weight(struct cluster *cluster, unsigned weight);

/* Lists this node's addresses for encapsulated packets, once it can take such packets. */
void cluster_offer_tunnel(struct cluster *cluster);

/*
 * Marks this node as shedding load, unless that would leave fewer than `floor_percent` of the
 * active members, rounded up, that do not. Of nodes that ask at once, only as many as fit succeed.
 * It waits for etcd, and is false if that cannot be reached. A refusal or a lost lease clears the
 * mark, so ask again now and then. Clearing it always succeeds, and does not wait.
 */
bool cluster_set_shedding(struct cluster *cluster, bool shedding, unsigned floor_percent,
			  struct error *error);

/* ---- The lease ---- */

/* The part of a lease that is relied on, since etcd's clock may run faster than ours. */
#define CLUSTER_HELD_MS_PER_SECOND 950

struct cluster_lease {
	int64_t id; /* 0 while this node is not registered */

	/* Until then on the monotonic clock, etcd has listed this node ever since it registered. */
	int64_t held_until_ms;
};

/* Takes a lock that is never held for long. */
struct cluster_lease cluster_lease(struct cluster *cluster);

/* Whether the lease is certainly held now. If not, `reason` says why, unless it is NULL. */
bool cluster_is_joined(struct cluster *cluster, struct error *reason);

/* For a stop: ends another lease of this node's, waiting only a moment, and only while joined. */
bool cluster_revoke(struct cluster *cluster, int64_t lease, struct error *error);

/* Whether this node has taken the place of a run that died while it was still listed. */
bool cluster_has_taken_over(const struct cluster *cluster);

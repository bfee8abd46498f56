/* The zones that are published in etcd, and this node's last good copy. Sets are as in bundle.h. */
#pragma once

#include <jansson.h>

#include "cluster/cluster.h"

#define CLUSTER_ZONES_MAX_CHANGES (ETCD_MAX_OPERATIONS - 1)

/* Calls come one at a time, on any thread but a worker. A set never changes, and may be kept. */
struct cluster_zones_user {
	bool (*check)(void *context, json_t *set, struct error *error);
	bool (*apply)(void *context, json_t *set, struct error *error); /* all or nothing */
	void *context;
};

struct cluster_zones;

/* Applies the copy in `directory`, which may be NULL. A copy that is no good is only logged. */
struct cluster_zones *cluster_zones_open(struct cluster *cluster, const char *directory,
					 struct cluster_zones_user user, struct error *error);

/* Follows etcd from now on, and waits a moment for what that has. */
bool cluster_zones_start(struct cluster_zones *zones, struct error *error);

/* The user gets no further call. NULL is ignored. */
void cluster_zones_close(struct cluster_zones *zones);

enum cluster_zones_outcome {
	CLUSTER_ZONES_DONE, /* etcd has it, and this node has tried to apply it */
	CLUSTER_ZONES_REFUSED,
	CLUSTER_ZONES_UNREACHABLE, /* it may yet take effect */
};

/* Adds or replaces the zones of `changes`, and removes those that are null, all at once. Waits. */
enum cluster_zones_outcome cluster_zones_publish(struct cluster_zones *zones, json_t *changes,
						 struct error *error);

struct cluster_zones_status {
	size_t count; /* in the set that is in use here */
	struct error problem; /* why that is not the one in etcd, or empty */
};

/* These do not wait. */
void cluster_zones_status(struct cluster_zones *zones, struct cluster_zones_status *status);
bool cluster_zones_has(struct cluster_zones *zones, const char *name);

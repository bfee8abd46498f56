/* The zones that are published in etcd, and this node's last good copy. Sets are as in bundle.h. */
#pragma once

#include <jansson.h>

#include "cluster/cluster.h"

#define PUBLISHED_ZONES_MAX_CHANGES (ETCD_MAX_OPERATIONS - 1)

/* Calls come one at a time, on any thread but a worker. A set never changes, and may be kept. */
struct published_zones_user {
	bool (*check)(void *context, json_t *set, struct error *error);
	bool (*apply)(void *context, json_t *set, struct error *error); /* all or nothing */
	void *context;
};

struct published_zones;

/* Applies the copy in `directory`, which may be NULL. A copy that is no good is only logged. */
struct published_zones *published_zones_open(struct cluster *cluster, const char *directory,
					     struct published_zones_user user, struct error *error);

/* Follows etcd from now on, and waits a moment for what that has. */
bool published_zones_start(struct published_zones *zones, struct error *error);

/* The user gets no further call. NULL is ignored. */
void published_zones_close(struct published_zones *zones);

enum published_zones_outcome {
	PUBLISHED_ZONES_DONE, /* etcd has it, and this node has tried to apply it */
	PUBLISHED_ZONES_REFUSED,
	PUBLISHED_ZONES_UNREACHABLE, /* it may yet take effect */
};

/* Adds or replaces the zones of `changes`, and removes those that are null, all at once. Waits. */
enum published_zones_outcome published_zones_publish(struct published_zones *zones, json_t *changes,
						     struct error *error);

struct published_zones_status {
	size_t count; /* in the set that is in use here */
	struct error problem; /* why that is not the one in etcd, or empty */
	bool is_refused; /* by this node, as against lost by etcd */
	char hidden[128]; /* as below */
};

/* These do not wait. The first names a zone that the node's file replaces with another, or "". */
void published_zones_note_hidden(struct published_zones *zones, const char *name);
void published_zones_status(struct published_zones *zones, struct published_zones_status *status);
bool published_zones_has(struct published_zones *zones, const char *name);

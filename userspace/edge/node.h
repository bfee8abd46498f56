/*
 * A running edge: its store, purge log, cache, zones and workers. Any thread may call what follows
 * unless a comment says otherwise, and only those that say so wait.
 */
#pragma once

#include "edge/zone_set.h"
#include "net/tls/tls.h"

struct node;

/* What stays the same from start to stop. */
struct node_facts {
	const struct config *config; /* as at the start; node_hold_zones() has the current zones */
	struct store *store;
	struct purge_log *purges;
	struct purge_notices *purge_notices;
	struct feed *feed;
	struct cache *cache;
	struct cluster *cluster; /* NULL on a single node */
	struct cluster_zones *zones; /* likewise */
	struct relay *relay; /* likewise */
	struct sockmap *sockmap; /* NULL unless requests are sharded in the kernel */
	struct node_xdp *xdp; /* NULL unless it is attached */
	struct anycast *anycast; /* NULL without that section */
	struct tls_server *admin_tls; /* NULL without an admin listener; reloads keep it current */
	int64_t started_wall_ms;
	unsigned worker_count;

	const char *const *listeners; /* as "https://192.0.2.1:443", with the port that was bound */
	size_t listener_count;

	const char *const *lacks; /* what the host lacks, a sentence each */
	size_t lack_count;
};

const struct node_facts *node_facts(const struct node *node);

/* The current generation, until zone_set_drop(). It takes a lock: not for each client request. */
struct zone_set *node_hold_zones(struct node *node);

struct node_reload_report {
	uint64_t generation;
	size_t zone_count;
	char needs_restart[256]; /* changed settings that were not applied, as "listen, workers" */
};

/*
 * Reads the configuration again. On success every request that starts afterwards sees it; on
 * failure nothing has changed. It logs either outcome. Waits for the disk and for other reloads.
 */
bool node_reload(struct node *node, struct node_reload_report *report, struct error *error);

enum node_state {
	NODE_READY,
	NODE_DRAINING, /* it still serves, but keeps no connection alive and is not ready */
	NODE_STOPPING,
};

enum node_state node_state(const struct node *node);

/* Moves between READY and DRAINING; false once the node is stopping. On the main thread. */
bool node_set_draining(struct node *node, bool draining);

/* Client requests that have started and not finished. */
uint64_t node_running_requests(const struct node *node);

/* A descriptor for a log file that the configuration names, even a root-only one; or -1. Waits. */
int node_append_to_log(struct node *node, const char *path);

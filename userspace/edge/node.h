/*
 * A running edge: its store, purge log, cache, zones and workers. Any thread may call what follows
 * unless a comment says otherwise, and only those that say so wait.
 */
#pragma once

#include "edge/zone_set.h"
#include "net/tls/tls.h"

struct node;

/*
 * Set by a part that brings clients to the node, so that a drain or a stop can wait until they no
 * longer come. On the main thread.
 */
struct node_presence {
	/* Calls node_set_draining() once it is time. False once the node is stopping. */
	bool (*set_draining)(struct node *node, bool draining);

	/* Drains for good, and schedules `stop` in the end. False when asked again: stop now. */
	bool (*delay_stop)(struct node *node, struct task *stop);

	/* Clients are kept away for a fault of its own, so peers must not send it work either. */
	bool (*is_faulty)(const struct node *node);
};

/* What stays the same from start to stop. */
struct node_facts {
	const struct config *config; /* as at the start; node_hold_zones() has the current zones */
	struct store *store;
	struct purge_log *purges;
	struct purge_notices *purge_notices;
	struct cache *cache;

	/* Each optional part, such as `cluster`; NULL while it is not in use. */
#define OPTIONAL(name) struct name *name;
	NODE_PARTS(PART_IGNORE, OPTIONAL)
#undef OPTIONAL

	const struct node_presence *presence; /* NULL unless a part has set one */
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
	struct error
		needs_restart; /* changed settings that were not applied, as "listen, workers" */
};

/*
 * Reads the configuration again. On success every request that starts afterwards sees it; on
 * failure nothing has changed. It logs either outcome. Waits for the disk and for other reloads.
 */
bool node_reload(struct node *node, struct node_reload_report *report, struct error *error);

/* How the running configuration differs from the file, as far as reloads have shown. */
struct node_reload_standing {
	struct error failure; /* empty unless the latest reload failed */
	int64_t failed_wall_ms;
	struct error needs_restart; /* as the latest reload that succeeded reported it */
};

struct node_reload_standing node_reload_standing(struct node *node);

enum node_state {
	NODE_READY,
	NODE_DRAINING, /* it still serves, but keeps no connection alive and is not ready */
	NODE_STOPPING,
};

enum node_state node_state(const struct node *node);

/* Moves between READY and DRAINING; false once the node is stopping. On the main thread. */
bool node_set_draining(struct node *node, bool draining);

/* The same, but only once the node's presence, if it has one, keeps new clients away. */
bool node_ask_to_drain(struct node *node, bool draining);

/* From the moment that a drain or a stop is asked for. */
bool node_is_draining(const struct node *node);

/* Client requests that have started and not finished. */
uint64_t node_running_requests(const struct node *node);

/* The inside of a node, for this folder and the parts. */
#pragma once

#include <pthread.h>

#include "edge/endpoints.h"
#include "edge/forward.h"
#include "edge/node.h"
#include "logs/access_log.h"
#include "node/memory_plan.h"
#include "node/process.h"
#include "node/state.h"
#include "purge/notices.h"

#define NODE_MAX_LACKS 8

struct node {
	/* Every request reads these, and they seldom change. */
	_Atomic uint64_t generation; /* of `zone_set` */
	struct node_facts facts;
	struct forward_identity identity;
	struct access_log *access_log; /* NULL without one */

	struct config_flags flags;
	struct config *config; /* as at the start */
	struct memory_plan memory;
	unsigned affordable_connections; /* by the descriptor limit */
	struct process_user user;
	struct opener *opener; /* NULL unless root is dropped */
	struct state state;
	struct endpoints endpoints;
	struct tls_server *tls; /* NULL without a TLS listener */
	struct offload *offload;
	struct prefetcher *prefetcher;
	struct purge_notices purge_notices;
	struct error lacks[NODE_MAX_LACKS];
	const char *lack_texts[NODE_MAX_LACKS];

	struct worker **workers;
	unsigned started_workers;
	atomic_bool has_started; /* from then on, workers may read the two above */
	_Atomic enum node_state service_state;
	atomic_bool is_asked_to_drain; /* its presence writes this */
	atomic_uint workers_with_clients;
	_Atomic uint64_t turned_away; /* connections, by workers at their limit */
	struct wakeup drained;

	pthread_mutex_t reload_lock;
	/* For a reloaded file: node_apply(), unless a part has zones to add to it. */
	bool (*apply_file)(struct node *node, struct config *file, struct error *error);
	struct json_t *published; /* the cluster's zones in use, or NULL; under that lock */
	pthread_mutex_t zone_set_lock; /* over the next three, and never held for long */
	struct zone_set *zone_set;
	struct list replaced_zone_sets;
	struct node_reload_standing reload_standing;
};

/* Over all workers. */
unsigned node_max_connections(const struct node *node, const struct config *config);

/* Adds a sentence to `facts.lacks`, while the node opens or starts. */
void node_note_lack(struct node *node, const char *format, ...) PRINTF_LIKE(2, 3);

/* Has every worker catch up with the node's state and generation. */
void node_poke_workers(struct node *node);

/* Builds and publishes the next generation of zones and certificates, or changes nothing. */
bool node_apply(struct node *node, struct config *config, struct error *error);

/* Frees the replaced generations that nothing uses, so that no worker has to. */
void node_free_replaced_zones(struct node *node);

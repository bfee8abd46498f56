/* What the files that make up the relay share. */
#pragma once

#include <pthread.h>

#include "cache/resume/fingerprint.h"
#include "cache/rules/range.h"
#include "relay/peer.h"
#include "relay/relay.h"
#include "relay/sketch.h"
#include "relay/skew.h"

#define RELAY_REPLICA_MARKS (1 << 18)
#define RELAY_ROUTES_HELP "Requests for what another node owns, by where they were taken."

struct relay {
	struct cluster *cluster;
	const struct config_cluster *settings;
	struct cache *cache;
	struct purge_log *purges;
	struct tls_server *tls_server;
	struct tls_client *tls_client;
	struct cache_observer observer;

	pthread_mutex_t peers_lock;
	struct list peers;

	struct skew skew;

	_Atomic int64_t replication_due_us; /* when the copies so far will have been paid for */
	_Atomic uint32_t replica_marks[RELAY_REPLICA_MARKS]; /* of the versions lately copied */
};

struct relay_thread {
	struct relay *relay;
	struct cluster_view *view;
	uint8_t self;
	struct relay_peer *peers[CLUSTER_MAX_MEMBERS]; /* by the view's indexes, once needed */
	unsigned running_copies;
	int64_t sampled_ms; /* when it last took a sample for `skew` */
	struct relay_sketch sketch;
};

/* Each is NULL if it is this node, or if there is none. */
struct relay_route {
	struct relay_peer *first, *second;
	struct relay_peer *former; /* who may still hold what the slot had before it moved */
	bool is_second;
};

/* It lives in the arena of the order's request. */
struct relay_request {
	struct relay_thread *thread;
	struct relay_order *order;
	struct relay_route route;
	struct task task;
	void (*step)(struct relay_request *request);

	struct cache_request local; /* its `transaction` is set once this node's cache is asked */
	struct relay_peer *upstream;
	struct http_response response;

	/* relay_hop.c */
	unsigned owners_tried;
	bool holds_own_error; /* in `response`: this node could not reach the origin */
	struct origin_fetch *fetch;
	struct body body; /* what the client reads, from whichever source has the rest */
	struct body *source; /* NULL between two sources */
	struct http_fields version; /* the response's fields, before the zone changed them */
	struct range rest; /* of the whole representation */
	uint64_t length; /* likewise */
	struct http_request request_for_rest;
	bool resuming, cut;
	bool is_part; /* the response is a 206 */
	uint64_t first_byte; /* of the response */
	const char *offered; /* the piece that was last peeked at */
	struct fingerprint *sent; /* of the bytes from there; NULL if they have not all been seen */
	struct fingerprint *repeated; /* unless NULL, the source begins with those bytes again */
	uint64_t repeated_end; /* of those that have been read from it */

	/* relay_copies.c */
	struct list invalidations;
	struct body *held_body;
	struct pacer *pacer;
};

/* relay.c */

/* The calling thread's, with the current view. */
struct relay_thread *relay_thread(void);

struct relay_route relay_route(struct relay_thread *thread, const struct cache_zone *zone,
			       const struct http_request *request);

/* relay_request.c */

/* What to tell a peer about this request; after the lookup, if the answer is to be stored. */
struct relay_claim relay_claim_for(const struct relay_request *request, enum relay_kind kind);

/* Hands the response to the order's `respond`. */
void relay_respond(struct relay_request *request, struct http_response *response, struct body *body,
		   enum cache_outcome outcome);

/* A response that sends a peer elsewhere. */
void relay_refuse(struct relay_request *request, const char *token);

/* For when no owner has answered. */
void relay_fall_back(struct relay_request *request);

/* The request of which this is the `local`, or NULL. */
struct relay_request *relay_request_of(struct cache_request *local);

extern const struct cache_upstream relay_replica_upstream;

/* relay_hop.c: passes a request to its owner, and the response back. */

void relay_hop(struct relay_request *request);

/* Whether another node may do better than the one that gave this; if so, it is counted. */
bool relay_calls_for_detour(const struct http_response *response, enum cache_outcome outcome);

/* With `resuming`: the response to `request_for_rest`. */
void relay_resume(struct relay_request *request, const struct http_response *response,
		  struct body *body);

/* relay_copies.c: makes replicas, and invalidates other nodes' copies. */

/* On the first owner, for a hit. */
void relay_offer_replica(struct relay_request *request, const struct http_response *response);

/* On the second owner, which was offered one. */
void relay_pull_replica(struct relay_request *request);

void relay_spread_invalidation(struct cache_observer *observer, struct cache_request *cause,
			       const struct cache_zone *zone, const struct http_request *url);

/* The request no longer waits for them. */
void relay_abandon_invalidations(struct relay_request *request);

/*
 * The daemon's side of sharding in the kernel. A connection that has had a small relayed hit is
 * lent to the sockmap programs between requests, and is taken back for whatever they or an owner
 * cannot answer. All of this runs on the connection's worker.
 */
#pragma once

#include "http/exchange.h"
#include "relay/relay.h"
#include "zone/zone.h"

/* A larger response is left to the daemon's relay, which has backpressure. */
#define SOCKMAP_MAX_BODY_BYTES (32 * KIB)

/* What the calling worker has of its node. */
struct sockmap_worker {
	struct sockmap *sockmap;
	struct cluster *cluster;
	struct relay *relay;
	const struct config_cluster *settings;
	unsigned index;
};

/* Whether a request for this zone has the same result if only its owner sees it. */
bool sockmap_suits_zone(const struct zone *zone);

/* Whether an owner gives this answer from its cache to another node's kernel. */
bool sockmap_suits_response(const struct http_request *request,
			    const struct http_response *response);

/*
 * For such a hit in such a zone of that generation, from a first owner that has applied the purges
 * up to that sequence. On an exchange with a `reused_connection`, before responding.
 */
void sockmap_client_offer(const struct sockmap_worker *worker, struct http_exchange *exchange,
			  const struct cache_zone *zone, uint64_t generation,
			  uint64_t purge_sequence);

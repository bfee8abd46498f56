/*
 * What nodes say to each other: HTTP/1.1 on the peer listeners, with one field in each direction.
 *
 *	Ringside-Peer: 1 KIND SCHEME VERSION CLIENT POSITION	1 relay https 2 [::1]:4711 -
 *	Ringside-Peer: 1 OUTCOME				1 hit
 *
 * SCHEME, VERSION and CLIENT are those of the client's request, which the sender has admitted, and
 * POSITION is the sender's in the purge log. The sender applies the zone's response rules, counts
 * and logs. A response without the field is a refusal, and the sender goes elsewhere.
 *
 * The plaintext listener takes connections from members' addresses only, and of these kinds only
 * "relay" and "tier" for "http". It also takes requests that are byte for byte a client's, after
 *
 *	CLIENT 00000000000000000000ffffc0000207 CR LF
 *
 * which has the client's IPv6 or IPv4-mapped address in hexadecimal. The line may come before any
 * request and holds until the next such line. From the first on, no request of that connection is a
 * peer's: each is admitted, answered, counted and logged as if the client had connected to this
 * node, except that it is never relayed or redirected. The answer is for the sender's kernel: it is
 * marked as http/announcement.h says, and declined unless it is a small hit or the zone's own.
 */
#pragma once

#include "cache/cache.h"
#include "net/address.h"

#define RELAY_FIELD SLICE("Ringside-Peer")

#define RELAY_KINDS(X)                                                                         \
	X(RELAY, "relay") /* answer as for the client */                                       \
	X(TIER, "tier") /* the same, for a client that is a cache and may keep it */           \
	X(COPY, "copy") /* answer with the origin's own representation, and never stale */     \
	X(CACHED, "cached") /* the same, but refuse rather than ask the origin */              \
	X(REPLICATE, "replicate") /* get a copy from the first owner; 204 once that is done */ \
	X(INVALIDATE, "invalidate") /* an unsafe request has changed this URL; 204 */          \
	X(PING, "ping") /* 204 */

enum relay_kind {
#define X(id, name) RELAY_##id,
	RELAY_KINDS(X)
#undef X
};

struct relay_claim {
	enum relay_kind kind;
	bool secure;
	enum http_version version;
	struct address client; /* of the family AF_UNSPEC if there is none */
	struct purge_position position;
};

/* Replaces whatever a client sent under that name. */
void relay_claim_set(struct http_fields *request, const struct relay_claim *claim);

/* Removes the field. False unless there was exactly one, and it is understood. */
bool relay_claim_take(struct http_fields *request, struct relay_claim *claim);

/* Replaces whatever the origin sent under that name. */
void relay_outcome_set(struct http_fields *response, enum cache_outcome outcome);

/* Removes the field. False for a refusal. */
bool relay_outcome_take(struct http_fields *response, enum cache_outcome *outcome);

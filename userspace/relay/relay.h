/*
 * Makes the members' caches one: it takes a request to the node that owns it, around those that
 * fail, and keeps the copies on other nodes. A request stays on the thread that started it, which
 * must be between relay_thread_start() and relay_thread_finish().
 */
#pragma once

#include "cluster/cluster.h"
#include "relay/protocol.h"

struct relay;

/* The cluster must outlive it. */
struct relay *relay_create(struct cluster *cluster, struct error *error);

/* Before any thread starts. */
void relay_attach(struct relay *relay, struct cache *cache, struct purge_log *purges);

/* After every thread has finished with it and with origins. NULL is ignored. */
void relay_destroy(struct relay *relay);

/* For the listener at `cluster.listen`. */
struct tls_server *relay_tls_server(const struct relay *relay);

/* False without memory. */
bool relay_thread_start(struct relay *relay);

/* Between cache_thread_finish() and origin_thread_finish(). Harmless without a start. */
void relay_thread_finish(void);

enum relay_sender {
	RELAY_FROM_STRANGER, /* refuse it */
	RELAY_FROM_CLIENT, /* by way of a peer that has not looked at it */
	RELAY_FROM_PEER,
};

/*
 * For an exchange on a listener for peers. With RELAY_FROM_PEER it sets `claim`, and gives the
 * exchange that client, or NULL, and its scheme and version.
 */
enum relay_sender relay_identify(struct http_exchange *exchange, struct relay_claim *claim);

/* Once such an exchange is over: counts its body for the member that it came from. */
void relay_count_sent(const struct http_exchange *exchange, bool in_plaintext);

/* Makes the response that says "done" to a peer. */
void relay_acknowledge(struct http_response *response, struct arena *arena);

/*
 * In a zone that redirects: the URL of the owner for this request, whose target was `target` before
 * it was admitted. Empty if the request is to be answered without a redirect.
 */
struct slice relay_redirect(const struct cache_zone *zone, const struct http_exchange *exchange,
			    struct slice target, struct arena *arena);

/* The host that a redirect to this one was made from; empty if it is not of that form. */
struct slice relay_redirected_from(struct slice host);

/* The name of the first owner, which lasts as long as the relay; NULL if that is this node. */
const char *relay_other_owner(const struct cache_request *request);

struct relay_request;

/* The caller fills in the members down to `may_splice`, and keeps them valid until the finish. */
struct relay_order {
	struct cache_request *cache; /* as for cache_request_start() */
	const struct address *client; /* or NULL */
	const struct relay_claim *claim; /* NULL unless it is a peer's */
	bool has_hopped; /* it is not to go to another node */
	bool came_in_plaintext; /* whatever scheme a trusted proxy has reported */
	bool may_splice; /* the body's consumer takes pieces that are in a pipe */

	/* By the response: whether it is the first owner's, who then has this node's purges so far.
	 */
	bool is_from_first_owner;
	uint64_t purge_sequence;

	struct relay_request *request; /* the relay's own */
};

/* In place of cache_request_start() and cache_request_finish(), with the same promises. */
void relay_request_start(struct relay_order *order);
void relay_request_finish(struct relay_order *order);

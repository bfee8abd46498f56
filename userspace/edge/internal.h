/*
 * A GET that the node makes of its own cache, to warm, prefetch, put, explain or purge a URL. It
 * takes the zone, path normalisation and key that a client's would, and skips access checks,
 * counters and the access log. It runs on the calling thread, which needs a loop.
 */
#pragma once

#include "edge/node.h"
#include "relay/relay.h"

struct internal_request {
	struct cache_request cache; /* all is set but `respond` */
	struct arena arena;
	struct http_request request; /* the caller may add fields */
	struct zone_runtime *runtime;
	struct variables variables;
	struct slice spelt_target;
	struct relay_order relay;
	struct node *node;
	struct zone_set *zone_set;
};

/*
 * False for a bad URL or a host of no zone, and then there is nothing to release. Otherwise the
 * request must not move; the caller may set `cache.respond` and `cache.body`, and pass `cache` to
 * cache_request_put() or cache_request_explain().
 */
bool internal_request_init(struct internal_request *request, struct node *node, struct slice url,
			   struct error *error);

/*
 * Once the request has its fields, and before it goes to the cache: takes its route, and withholds
 * what its zone does. False if a client would get 400.
 */
bool internal_request_route(struct internal_request *request, struct error *error);

/*
 * In place of that, for a request in a client's name, whose target the caller has set back to one
 * with its tokens. False if that client would not be served. The address must outlast the request.
 */
bool internal_request_admit(struct internal_request *request, const struct address *client);

/* After either: why no client is ever served this from the cache, or NULL. */
const char *internal_request_why_uncached(const struct internal_request *request);

/* On the main thread or a worker: asks the cache, which in a cluster is the owner's. */
void internal_request_start(struct internal_request *request);

/* On the main thread: the name of the member that owns the URL, unless it is this node. */
const char *internal_request_other_owner(const struct internal_request *request);

/* Ends whatever was started with it. */
void internal_request_release(struct internal_request *request);

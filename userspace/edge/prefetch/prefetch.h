/*
 * Fetches the segments that a viewer will play next. The node that the viewer came to learns their
 * order from the manifests that it has served, and asks for them as that viewer would: with the
 * same tokens, through the same access checks and routes, and of the same owners.
 */
#pragma once

#include "edge/node.h"

struct prefetcher;

/* NULL without memory. */
struct prefetcher *prefetcher_create(struct cache *cache);

/* After each worker's prefetch_thread_finish(). NULL is ignored. */
void prefetcher_destroy(struct prefetcher *prefetcher);

/* A client's request, in a zone or route that prefetches. What is kept of it is copied. */
struct prefetch_viewer {
	struct node *node;
	struct zone_runtime *runtime;
	const struct http_request *request; /* as it came, with its tokens */
	const struct address *client;
	bool secure;
};

/* On a worker, once the cache has answered that request. */
void prefetch_notice(const struct prefetch_viewer *viewer, const struct http_response *response,
		     enum cache_outcome outcome);

/* Before cache_thread_finish(): ends this thread's work, and runs the loop until it has ended. */
void prefetch_thread_finish(void);

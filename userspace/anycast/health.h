/* Whether a node can serve, for the announcer and for DNS steering. */
#pragma once

#include "edge/node.h"
#include "http/exchange.h"

/* No zone can need this name (RFC 6761), so /live and /ready on it take no customer's URL. */
#define HEALTH_HOST "health.ringside.invalid"

#define HEALTH_STANDS_BACK "the node's zones are not as published"

/* Only what is a node's own: never an origin, etcd or a certificate, which all nodes share. */
struct health_fault {
	const char *text;
	bool is_certain; /* as against inferred from a delay */
};

/* NULL if there is none. From any thread; it takes no lock. */
const struct health_fault *health_find_fault(const struct node *node);

/* Answers a request for HEALTH_HOST, and is false for any other. */
bool health_answer(const struct node *node, struct http_exchange *exchange);

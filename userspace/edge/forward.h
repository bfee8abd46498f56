/* What the edge tells origins about a request's way here, and what it keeps from clients. */
#pragma once

#include "http/message.h"
#include "net/address.h"

/* This node's name in Via and CDN-Loop. It is random, so chained nodes tell each other apart. */
struct forward_identity {
	char text[sizeof("ringside-0123456789abcdef")];
};

void forward_identity_init(struct forward_identity *identity);

/* Whether the request has been through this node before. */
bool forward_is_loop(const struct forward_identity *identity, const struct http_request *request);

/*
 * Replaces what the client said of its own address, host and scheme, none of which is in the cache
 * key, and adds this hop. `client` is NULL for the node's own requests.
 */
void forward_stamp(const struct forward_identity *identity, struct http_request *outgoing,
		   const struct address *client, bool secure);

/* Counts down the Max-Forwards of an OPTIONS request. False if the request must stop here. */
bool forward_count_hop(struct http_request *request);

/* The cache never sees the client's address, so a response that varies by it varies by "*". */
void forward_adjust_vary(struct http_response *response);

/* Removes the fields meant for surrogates, unless the client says that it is one. */
void forward_hide_surrogate_fields(const struct http_request *request,
				   struct http_response *response);

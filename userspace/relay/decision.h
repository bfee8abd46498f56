/*
 * What the node that admitted a request has decided, and its owner could not work out again from
 * what is left of the request:
 *
 *	Ringside-Route: 1 ROUTE REQUEST-ID		1 5f0c6a1d9be27c44 -
 *
 * It is one of the request's fields, so it goes along with relays, copies and replicas alike. It is
 * sent only if there is something to say.
 */
#pragma once

#include "http/fields.h"

/* Either may be empty. */
struct relay_decision {
	struct slice route_id, request_id;
};

/* Replaces whatever a client sent under that name. */
void relay_decision_set(struct http_fields *request, const struct relay_decision *decision);

/* False if there is one that is not understood. */
bool relay_decision_get(const struct http_fields *request, struct relay_decision *decision);

void relay_decision_remove(struct http_fields *request);

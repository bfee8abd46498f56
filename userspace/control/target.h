/* A URL in a call's parameters, as the request that a client would make for it. */
#pragma once

#include "control/call.h"
#include "edge/internal.h"

/* False, with the call concluded, for a bad URL or one outside the caller's zones. */
bool control_resolve_url(struct control_call *call, struct slice url,
			 struct internal_request *request);

/* For a handler's state. A zeroed one may be released. */
struct control_target {
	struct internal_request request;
	struct control_call *call;
	struct slice url; /* normalised, and without tokens */
	bool resolved;
};

/* Resolves the parameter "url", and notes it for the audit log. False concludes the call. */
bool control_target_init(struct control_target *target, struct control_call *call);
void control_target_release(struct control_target *target);

/*
 * Once the request has its fields. With `must_be_cached`, a URL that its route keeps from the cache
 * is refused. If it is false it has concluded the call.
 */
bool control_target_route(struct control_target *target, bool must_be_cached);

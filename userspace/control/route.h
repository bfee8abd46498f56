/*
 * A route of the control API. To add one, write its handler and give it a row in its part's table:
 * the role, the parameters and the audit of refusals are then seen to before the handler runs.
 */
#pragma once

#include "control/settings.h"

struct control_call;

enum control_route_flags {
	CONTROL_PUBLIC = 1 << 0, /* needs no token, so it must say nothing about the node */
	CONTROL_WHOLE_NODE = 1 << 1, /* not for tokens that are limited to zones */
	CONTROL_CHANGES = 1 << 2, /* audited, whatever comes of it */
	CONTROL_STREAMS = 1 << 3, /* the handler reads the request's body itself */
	CONTROL_CHANGES_NODE = CONTROL_CHANGES | CONTROL_WHOLE_NODE,
};

/* A table of them ends with a zeroed row. */
struct control_route {
	const char *method, *path;
	enum config_role role;
	unsigned flags;
	const char *parameters; /* the names that it takes, separated by spaces */

	/* Concludes the call, now or later, with one of the functions in control/call.h. */
	void (*run)(struct control_call *call);
};

/* Of all parts in turn: the one after `route`, the first after NULL, and NULL after the last. */
const struct control_route *control_next_route(const struct control_route *route);

const char *control_role_name(enum config_role role);

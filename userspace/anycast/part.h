/*
 * The daemon's side of anycast: what the announcer last said, the load, and a drain or a stop that
 * waits for the route to go. On the main thread unless a comment says otherwise.
 */
#pragma once

#include "anycast/route_state.h"
#include "anycast/settings.h"
#include "control/call.h"
#include "control/metrics/exposition.h"
#include "edge/node.h"

#define ANYCAST_REASON_BYTES 256

struct anycast_report {
	enum route_state state;
	char reason[ANYCAST_REASON_BYTES];
	bool healthy; /* its last round of probes passed */
	bool converged; /* withdrawn for long enough that routers have followed */
	bool wants_to_shed;
	uint64_t withdrawals; /* for faults, since the announcer started */
};

struct anycast_status {
	struct anycast_report route; /* withdrawn while the announcer is silent */
	bool announcer_is_silent;
	unsigned load_percent;
	bool may_shed;
	json_t *sessions; /* as the announcer last told of them, or NULL; borrowed */
};

/* These two need an `anycast` section. The first keeps a reference to `sessions`, or NULL. */
void anycast_take_report(struct node *node, const struct anycast_report *report, json_t *sessions);
struct anycast_status anycast_status(const struct node *node);

extern const struct control_route anycast_routes[];

json_t *anycast_describe(struct node *node);
void anycast_expose(struct node *node, struct exposition *exposition);

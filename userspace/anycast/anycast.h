/*
 * The daemon's side of anycast: what the announcer last said, the load, and a drain or a stop that
 * waits for the route to go. On the main thread unless a comment says otherwise.
 */
#pragma once

#include "anycast/route_state.h"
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
};

/* These two need an `anycast` section. */
void anycast_take_report(struct node *node, const struct anycast_report *report);
struct anycast_status anycast_status(const struct node *node);

/* Withdrawn for a fault of its own, so its peers must not send it flows or requests either. */
bool anycast_is_faulty(const struct node *node);

/* As node_set_draining(), which with anycast follows only once the route has gone. */
bool anycast_set_draining(struct node *node, bool draining);

/* From the moment that a drain or a stop is asked for. From any thread. */
bool anycast_is_draining(const struct node *node);

/*
 * Drains for good, and schedules `stop` once nothing sends new clients here. False without anycast
 * and when asked again: stop now.
 */
bool anycast_delay_stop(struct node *node, struct task *stop);

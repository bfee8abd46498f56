/*
 * A thread that keeps the XDP program's members, next hops and flow table current, and exchanges
 * heartbeats. It begins with what the pinned maps hold, and is the only writer of the settings
 * while it runs.
 */
#pragma once

#include "kernel/xdp.h"

struct kernel_steering;

struct kernel_steering_options {
	int64_t memory_ms; /* for which a member that has left is remembered */
	int64_t heartbeat_timeout_ms;
	struct xdp_terms terms; /* this node's */
	enum xdp_member_state state; /* likewise */

	/* On the steering thread, when a member's heartbeats stop or return. */
	void (*note_silence)(void *context, const char *name, bool is_silent);
	void *context;
};

struct kernel_steering *kernel_steering_start(const struct kernel_xdp *xdp,
					      const struct kernel_steering_options *options,
					      struct error *error);

/* The maps stay as they are. NULL is ignored. */
void kernel_steering_stop(struct kernel_steering *steering);

/*
 * The present members, as roster_merge() takes them, and the terms of each. Heartbeats overrule
 * the states. From any thread, as are the next two.
 */
void kernel_steering_set_members(struct kernel_steering *steering, const struct xdp_member *members,
				 const struct xdp_terms *terms, size_t count);

/* This node's state, for its own table and for its heartbeats. */
void kernel_steering_set_state(struct kernel_steering *steering, enum xdp_member_state state);

/*
 * Says that the other members list this node now. Once they may have forgotten it, and so drop
 * what it sends them, the program keeps new connections here.
 */
void kernel_steering_confirm(struct kernel_steering *steering);

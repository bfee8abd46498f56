/*
 * A thread that keeps the XDP program's members, next hops and flow table current. It begins with
 * what the pinned maps hold, and is the only writer of the settings while it runs.
 */
#pragma once

#include "kernel/xdp.h"

struct kernel_steering;

/* A member that has left is remembered for `memory_ms`. */
struct kernel_steering *kernel_steering_start(const struct kernel_xdp *xdp, int64_t memory_ms,
					      struct error *error);

/* The maps stay as they are. NULL is ignored. */
void kernel_steering_stop(struct kernel_steering *steering);

/* The present members, as roster_merge() takes them. From any thread, as is the next. */
void kernel_steering_set_members(struct kernel_steering *steering, const struct xdp_member *members,
				 size_t count);

/*
 * Says that the other members list this node now. Once they may have forgotten it, and so drop
 * what it sends them, the program keeps new connections here.
 */
void kernel_steering_confirm(struct kernel_steering *steering);

/* The networks whose packets XDP drops, in maps that bpftool may change too. */
#pragma once

#include "kernel/xdp.h"

struct kernel_network {
	bool is_ipv4;
	struct xdp_ipv6_network key; /* for IPv4, it begins as a struct xdp_ipv4_network */
};

#define KERNEL_NETWORK_TEXT_BYTES (INET6_ADDRSTRLEN + sizeof("/128"))

/* "192.0.2.0/24", "2001:db8::/32" or one address. */
bool kernel_network_parse(struct kernel_network *network, struct slice text, struct error *error);

/* Returns `text`. */
const char *kernel_network_format(const struct kernel_network *network,
				  char text[KERNEL_NETWORK_TEXT_BYTES]);

/* Who wants a network blocked. An entry's value has one of these or both. */
enum kernel_blocker {
	KERNEL_BLOCKED_BY_NODE = 1,
	KERNEL_BLOCKED_BY_CLUSTER = 2,
};

/* For a network that is on the list. A value that makes no sense counts as the node's. */
unsigned kernel_blockers(const struct kernel_xdp *xdp, const struct kernel_network *network);

/* These return 0 or an errno: ENOSPC if the list is full, ENOENT if it has no such network. */
int kernel_block(const struct kernel_xdp *xdp, const struct kernel_network *network,
		 unsigned blockers);
int kernel_unblock(const struct kernel_xdp *xdp, const struct kernel_network *network);

/* Lists up to `room`, those of IPv4 first, and returns how many. */
size_t kernel_list_blocked(const struct kernel_xdp *xdp, struct kernel_network *networks,
			   size_t room);

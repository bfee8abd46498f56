/* The networks whose packets XDP drops. The maps are the only copy, so bpftool may change them. */
#pragma once

#include "kernel/xdp.h"

struct kernel_network {
	bool is_ipv4;
	struct xdp_ipv6_network key; /* for IPv4, it begins as a struct xdp_ipv4_network */
};

/* These return 0 or an errno: ENOSPC if the list is full, ENOENT if it has no such network. */
int kernel_block(const struct kernel_xdp *xdp, const struct kernel_network *network);
int kernel_unblock(const struct kernel_xdp *xdp, const struct kernel_network *network);

/* Lists up to `room`, those of IPv4 first, and returns how many. */
size_t kernel_list_blocked(const struct kernel_xdp *xdp, struct kernel_network *networks,
			   size_t room);

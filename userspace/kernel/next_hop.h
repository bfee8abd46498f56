/*
 * How a frame reaches an address, by the kernel's routes and neighbours. It needs no privilege.
 * bpf_fib_lookup() would do this for each packet, but only on a host that forwards IP.
 */
#pragma once

#include "base/macros.h"
#include "xdp_maps.h"

/*
 * Brings `hop` up to date, and zeroes it if there is no way. If the neighbour is unknown or stale,
 * an empty UDP datagram to `port` has the kernel find it for a later call. The interface of a hop
 * over a VLAN is the one below it.
 */
void next_hop_refresh(struct xdp_next_hop *hop, const struct xdp_address *address, uint16_t port);

struct next_hop_link {
	uint32_t mtu;
	uint32_t master; /* the index of the bond or bridge that it is a port of, or 0 */
};

/* Zeroed if there is no such interface. */
struct next_hop_link next_hop_link(uint32_t ifindex);

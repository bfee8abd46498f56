/*
 * How the announcer speaks to BIRD: a tun device for each state but withdrawn, which carries that
 * state's routes in BIRD's configuration. The kernel removes it when this process ends, however it
 * does. No packet goes through it. It needs CAP_NET_ADMIN.
 */
#pragma once

#include "anycast/route_state.h"
#include "node/config.h"

struct beacon {
	int claim_fd; /* a device that stays down, and keeps a second announcer out */
	int fd; /* -1 while withdrawn */
};

const char *beacon_device_name(enum route_state state);

/*
 * Starts withdrawn; it needs closing either way. It also puts the service addresses on the loopback
 * device, where they stay: running downloads need them after the route has gone.
 */
bool beacon_open(struct beacon *beacon, const struct ip_list *addresses, struct error *error);

/* To another state than the present one. On failure the route is withdrawn. */
bool beacon_show(struct beacon *beacon, enum route_state state, struct error *error);

void beacon_close(struct beacon *beacon);

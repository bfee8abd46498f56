/*
 * The MSS that the listeners offer, kept so low that a client's longest packet fits the tunnel. A
 * "too big" reply cannot be relied on, since many paths drop ICMP. For the main thread.
 */
#pragma once

#include "edge/endpoints.h"

/* A zeroed one has no listeners. */
struct segment_limit {
	int *fds; /* copies of the clients' listeners, which go on listening while these are open */
	size_t count;
	unsigned mtu; /* as applied */
};

/* Before the workers have taken the sockets. It needs closing either way. */
bool segment_limit_open(struct segment_limit *limit, const struct endpoints *endpoints,
			struct error *error);

/* Later connections are asked to send no IP packet longer than this. */
void segment_limit_set(struct segment_limit *limit, unsigned mtu);

/* May be repeated. */
void segment_limit_close(struct segment_limit *limit);

/*
 * How members learn of each other's death and state without etcd. The daemon sends a datagram to
 * each member's tunnel port, and the XDP program there counts it. So a heartbeat vouches for the
 * sender's daemon, and needs no socket at the receiver.
 */
#pragma once

#include "kernel/xdp.h"

#define HEARTBEAT_INTERVAL_MS 100

/* Its sockets, by family. */
struct heartbeat_sender {
	int fds[2];
};

#define HEARTBEAT_SENDER ((struct heartbeat_sender){ { -1, -1 } })

/* It does not wait, and tells of no failure: the member then takes this node for dead. */
void heartbeat_send(struct heartbeat_sender *sender, const struct xdp_member *to, uint16_t port,
		    uint32_t self, enum xdp_member_state state);

void heartbeat_sender_close(struct heartbeat_sender *sender);

/*
 * What is known of one member. Silence is counted in looks rather than in time, so that a pause of
 * this process or its machine makes nobody look dead.
 */
struct heartbeat_watch {
	uint32_t count;
	unsigned quiet_looks;
	bool has_verdict;
	enum xdp_member_state verdict;
};

/* Once an interval, with what the program has counted for the member. */
void heartbeat_look(struct heartbeat_watch *watch, struct xdp_heartbeats seen, int64_t timeout_ms);

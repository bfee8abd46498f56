/* The real XDP program, in namespaces of its own, and frames to run it on. */
#pragma once

#include "kernel/xdp.h"

#define RIG_PORT 80
#define RIG_TUNNEL_PORT 7471
#define RIG_INNER_MTU 1432
#define RIG_LOOPBACK 1 /* the interface on which a test run's frames arrive */

/* Members' ids. */
enum {
	RIG_SELF = 1,
	RIG_PEER,
	RIG_PEER6,
	RIG_UNREACHABLE,
	RIG_DEPARTED
};

/* Addresses of one family. */
struct rig_family {
	const char *service, *client, *elsewhere, *self, *peer;
	uint32_t peer_id;
};

extern const struct rig_family rig_ipv4, rig_ipv6;

struct frame {
	uint8_t bytes[2048];
	size_t length;
};

/* Moves this process to new network and mount namespaces. False without root. */
bool xdp_rig_enter(void);

/* With new maps that hold the services and the members above, but no table. */
struct kernel_xdp *xdp_rig_open(unsigned syn_rate, unsigned syn_burst);
void xdp_rig_close(struct kernel_xdp *xdp);

/* Gives every bucket these candidates. */
void xdp_rig_set_table(const struct kernel_xdp *xdp, struct xdp_bucket bucket);

void xdp_rig_block(const struct kernel_xdp *xdp, const char *address, unsigned prefix_length);

struct xdp_address rig_address(const char *text);
uint16_t rig_checksum(const void *data, size_t length, uint32_t sum);

/* The sum of the pseudo-header, for rig_checksum(). */
uint32_t rig_pseudo_sum(const char *from, const char *to, uint8_t protocol, size_t length);

/* Frames are built from the inside out: each of these returns `inner` with a header before it. */
struct frame frame_prepend(struct frame inner, const void *header, size_t size);
struct frame frame_tcp(struct frame inner, uint16_t from, uint16_t to, uint8_t flags);
struct frame frame_udp(struct frame inner, uint16_t to);
struct frame frame_ip(struct frame inner, const char *from, const char *to, uint8_t protocol);
struct frame frame_ethernet(struct frame inner, unsigned vlan_tags);

/* An IP packet without payload from the family's client to its service. */
struct frame frame_segment(const struct rig_family *family, uint16_t client_port, uint8_t flags);

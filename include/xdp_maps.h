/*
 * What the XDP program and the daemon share. Pinned maps outlive the daemon that made them, so a
 * changed layout needs a new version in its map's name.
 */
#pragma once

#include <asm/byteorder.h>
#include <linux/types.h>

#define XDP_MAX_BLOCKED 262144 /* networks of each family */
#define XDP_MAX_SOURCES 65536
#define XDP_MAX_SERVICES 8192
#define XDP_MAX_MEMBERS 512 /* with those that have left */
#define XDP_BUCKETS 16384
#define XDP_CANDIDATES 4
#define XDP_MAX_UNEVEN                                                            \
	65536 /* entries, one for a service and one for each member that lacks it \
	       */
#define XDP_MAX_INNER_MTU 16000 /* what the program can sum */
#define XDP_LISTED_SERVICES 32

/* X(reason, verdict), as docs/kernel.md explains them. A packet is counted under exactly one. */
#define XDP_REASONS(X)            \
	X(other, pass)            \
	X(later_fragment, pass)   \
	X(unsteered, pass)        \
	X(listener, pass)         \
	X(socket, pass)           \
	X(cookie, pass)           \
	X(unclaimed, pass)        \
	X(owner, forward)         \
	X(second_chance, forward) \
	X(too_big, reply)         \
	X(blocked, drop)          \
	X(syn_limit, drop)        \
	X(malformed, drop)        \
	X(fragment, drop)         \
	X(ip_options, drop)       \
	X(extension_header, drop) \
	X(no_next_hop, drop)      \
	X(no_room, drop)          \
	X(probe, drop)            \
	X(stranger, drop)         \
	X(tunnel_version, drop)   \
	X(tunnel_payload, drop)   \
	X(hop_limit, drop)

enum xdp_reason {
#define X(reason, verdict) XDP_REASON_##reason,
	XDP_REASONS(X)
#undef X
	XDP_REASON_COUNT
};

struct xdp_counts {
#define X(reason, verdict) __u64 reason;
	XDP_REASONS(X)
#undef X
};

/* IPv4 is mapped into IPv6, as ::ffff:192.0.2.1. */
struct xdp_address {
	__u8 bytes[16];
} __attribute__((aligned(4)));

static inline __attribute__((always_inline)) int xdp_is_ipv4(const struct xdp_address *address)
{
	__u32 words[3];

	__builtin_memcpy(words, address, sizeof(words));
	return !(words[0] | words[1]) && words[2] == __constant_cpu_to_be32(0xffff);
}

struct xdp_ipv4_network {
	__u32 prefix_length;
	__u8 address[4];
};

struct xdp_ipv6_network {
	__u32 prefix_length;
	__u8 address[16];
};

/* TCP for a service, UDP for this node's end of the tunnel, and no port or protocol for "any". */
struct xdp_service {
	struct xdp_address address;
	__u16 port;
	__u16 protocol;
};

/* One bit of a word, which spares most packets that are for no service the look-up. */
static inline __attribute__((always_inline)) __u64
xdp_service_bit(const struct xdp_address *address, __u16 port)
{
	__u32 last;

	__builtin_memcpy(&last, address->bytes + 12, sizeof(last));
	return 1ULL << ((last + port) * 0x9E3779B1U >> 26);
}

struct xdp_source {
	__u64 paid_until_ns; /* each SYN moves it on by the interval */
};

/* Times are on the monotonic clock. */
struct xdp_settings {
	__u64 only_program; /* unless 0, a program with another token passes everything */
	__u64 service_bits;
	__u64 syn_interval_ns; /* 0 for no limit */
	__u64 syn_credit_ns;
	__u64 current_until_ns; /* after it, other members may have forgotten this one */
	__u32 self; /* this node's member id; 0 without steering */
	__u16 tunnel_port;
	__u16 inner_mtu; /* the longest IP packet that reaches every member encapsulated */
};

/* Member ids, the owner first; 0 for none. */
struct xdp_bucket {
	__u32 candidates[XDP_CANDIDATES];
};

struct xdp_next_hop {
	__u32 ifindex; /* 0 while the member cannot be reached */
	__u32 mtu;
	__u16 vlan; /* 0 for none */
	__u8 destination_mac[6], source_mac[6];
	__u16 unused;
};

enum xdp_member_state {
	XDP_MEMBER_ACTIVE,
	XDP_MEMBER_DRAINING,
	XDP_MEMBER_DEPARTED,
	XDP_MEMBER_DEGRADED, /* it owns buckets only while no member is active */
	XDP_MEMBER_SILENT, /* still listed, but its heartbeats have stopped */
};

struct xdp_member {
	struct xdp_address address;
	struct xdp_address source; /* this node's, of the same family */
	struct xdp_next_hop next_hop;
	enum xdp_member_state state;

	/* The rest is the daemon's, and here so that it survives a restart. */
	__u32 weight, owner_weight, peak_weight;
	__u32 owned_buckets;
	__u32 id;
	__s64 changed_ms;
	char name[64];
};

/* What a member has said of itself. Those of 58d5f19 say nothing, and send no heartbeats. */
struct xdp_terms {
	__u16 tunnel_port;
	__u16 service_count; /* of all; the first XDP_LISTED_SERVICES are in the list */
	__u32 services_digest; /* likewise of all */
	struct xdp_service services[XDP_LISTED_SERVICES];
};

struct xdp_heartbeats {
	__u32 count;
	enum xdp_member_state state; /* as the last one had it */
};

/*
 * For a service that only some members have. With a member's id, the key says that this one lacks
 * it. With 0, its value is the id of one that has it.
 */
struct xdp_uneven {
	struct xdp_service service;
	__u32 member;
};

#define XDP_TUNNEL_VERSION 1
#define XDP_TUNNEL_SKIPPED 1 /* a candidate could not be asked */
#define XDP_TUNNEL_HEARTBEAT 2 /* no packet follows */

/* Between the UDP header and the client's IP packet. */
struct xdp_tunnel_header {
	__u8 version;
	__u8 hops; /* from 1 */
	__u8 flags;
	__u8 state; /* the sender's, in a heartbeat */
	__be32 sender;
	__be32 candidates[XDP_CANDIDATES - 1]; /* those still to be asked; 0 for none */
};

/* What encapsulation adds, by the family of the members' addresses. */
#define XDP_TUNNEL_BYTES(is_ipv4) (((is_ipv4) ? 20 : 40) + 8 + sizeof(struct xdp_tunnel_header))

/* Reading a frame's headers. Nothing here changes the frame or judges it. */
#pragma once

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/tcp.h>
#include <linux/udp.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "xdp_maps.h"

#define INLINE static __always_inline

#define MAX_VLAN_TAGS 2
#define MAX_EXTENSION_HEADERS 4
#define MAX_HEADER_OFFSET 0x3fff

#define IPV4_DONT_FRAGMENT 0x4000
#define IPV4_MORE_FRAGMENTS 0x2000
#define IPV4_FRAGMENT_OFFSET 0x1fff
#define IPV6_FRAGMENT_OFFSET 0xfff8

#define ICMP_UNREACHABLE 3
#define ICMP_FRAGMENTATION_NEEDED 4
#define ICMP6_UNREACHABLE 1
#define ICMP6_TOO_BIG 2

struct vlan_tag {
	__be16 control, protocol;
};

struct ports {
	__be16 source, destination;
};

/* Of both families; IPv4 leaves the upper half of `mtu` zero. */
struct icmp_error {
	__u8 type, code;
	__u16 checksum;
	__be32 mtu;
};

/* As long as the shortest one. `offset` is a fragment header's. */
struct extension_header {
	__u8 next, length;
	__be16 offset;
	__be32 rest;
};

struct flow {
	struct xdp_address client, service;
	__be16 client_port, service_port;
};

struct packet {
	struct flow flow; /* by source and destination; for an ICMP error, the one that it quotes */
	struct xdp_address source;
	__u32 network_offset, transport_offset;
	__u32 length; /* from the IP header on, as that states it */
	enum xdp_reason oddity; /* of the IP header, or `other` */
	__u8 protocol;
	bool is_ipv4, is_syn;
	bool redirected;
};

/* `size` bytes of the frame, or NULL if it is shorter. */
INLINE void *frame_at(const struct xdp_md *context, __u64 offset, __u64 size)
{
	/* NOLINTBEGIN(performance-no-int-to-ptr): the kernel makes pointers of these */
	void *data = (void *)(long)context->data, *end = (void *)(long)context->data_end;
	/* NOLINTEND(performance-no-int-to-ptr) */

	/* The barriers keep the arithmetic in the form in which the verifier can follow it. */
	asm volatile("" : "+r"(offset));
	data += offset & MAX_HEADER_OFFSET;
	asm volatile("" : "+r"(data));
	return data + size <= end ? data : NULL;
}

#define FRAME_AT(context, offset, type) ((type *)frame_at(context, offset, sizeof(type)))

INLINE __u32 frame_length(const struct xdp_md *context)
{
	__u64 data = context->data, end = context->data_end;

	asm volatile("" : "+r"(data), "+r"(end));
	return end - data;
}

INLINE __be32 *address_words(const struct xdp_address *address)
{
	return (__be32 *)address;
}

INLINE void address_set_ipv4(struct xdp_address *address, __be32 ipv4)
{
	__be32 *words = address_words(address);

	words[0] = words[1] = 0;
	words[2] = bpf_htonl(0xffff);
	words[3] = ipv4;
}

INLINE void address_set_ipv6(struct xdp_address *address, const struct in6_addr *ipv6)
{
	*(struct in6_addr *)address = *ipv6;
}

INLINE bool address_equal(const struct xdp_address *first, const struct xdp_address *second)
{
	const __be32 *a = address_words(first), *b = address_words(second);

	return !((a[0] ^ b[0]) | (a[1] ^ b[1]) | (a[2] ^ b[2]) | (a[3] ^ b[3]));
}

INLINE bool parse_ipv4(const struct xdp_md *context, struct packet *packet)
{
	const struct iphdr *ip = FRAME_AT(context, packet->network_offset, struct iphdr);

	if (!ip || ip->version != 4 || ip->ihl < 5)
		return false;
	address_set_ipv4(&packet->source, ip->saddr);
	address_set_ipv4(&packet->flow.service, ip->daddr);
	packet->protocol = ip->protocol;
	packet->length = bpf_ntohs(ip->tot_len);
	packet->transport_offset = packet->network_offset + ip->ihl * 4;
	if (ip->frag_off & bpf_htons(IPV4_FRAGMENT_OFFSET))
		packet->oddity = XDP_REASON_later_fragment;
	else if (ip->frag_off & bpf_htons(IPV4_MORE_FRAGMENTS))
		packet->oddity = XDP_REASON_fragment;
	else if (ip->ihl > 5)
		packet->oddity = XDP_REASON_ip_options;
	return true;
}

INLINE bool is_extension(__u8 protocol)
{
	return protocol == IPPROTO_HOPOPTS || protocol == IPPROTO_ROUTING ||
	       protocol == IPPROTO_FRAGMENT || protocol == IPPROTO_DSTOPTS;
}

/* Leaves an extension's number in `protocol` if the chain is too long or cut short. */
INLINE void skip_extensions(const struct xdp_md *context, struct packet *packet)
{
	packet->oddity = XDP_REASON_extension_header;
	for (int i = 0; i < MAX_EXTENSION_HEADERS && is_extension(packet->protocol); i++) {
		const struct extension_header *header =
			FRAME_AT(context, packet->transport_offset, struct extension_header);
		bool is_fragment = packet->protocol == IPPROTO_FRAGMENT;

		if (!header)
			return;
		packet->protocol = header->next;
		packet->transport_offset += is_fragment ? 8 : 8 + header->length * 8;
		if (is_fragment && header->offset & bpf_htons(IPV6_FRAGMENT_OFFSET)) {
			packet->oddity = XDP_REASON_later_fragment;
			return;
		}
		if (is_fragment)
			packet->oddity = XDP_REASON_fragment;
	}
}

INLINE bool parse_ipv6(const struct xdp_md *context, struct packet *packet)
{
	const struct ipv6hdr *ip = FRAME_AT(context, packet->network_offset, struct ipv6hdr);

	if (!ip || ip->version != 6)
		return false;
	address_set_ipv6(&packet->source, &ip->saddr);
	address_set_ipv6(&packet->flow.service, &ip->daddr);
	packet->protocol = ip->nexthdr;
	packet->length = sizeof(*ip) + bpf_ntohs(ip->payload_len);
	packet->transport_offset = packet->network_offset + sizeof(*ip);
	if (is_extension(packet->protocol))
		skip_extensions(context, packet);
	/* Such a packet must not pass for one of IPv4. */
	return !xdp_is_ipv4(&packet->flow.service);
}

/* Up to the transport header. False for anything but IP. */
INLINE bool parse_frame(const struct xdp_md *context, struct packet *packet)
{
	const struct ethhdr *ethernet = FRAME_AT(context, 0, struct ethhdr);
	__u32 offset = sizeof(*ethernet);
	__be16 protocol;

	if (!ethernet)
		return false;
	protocol = ethernet->h_proto;
	for (int i = 0; i < MAX_VLAN_TAGS; i++) {
		const struct vlan_tag *tag;

		if (protocol != bpf_htons(ETH_P_8021Q) && protocol != bpf_htons(ETH_P_8021AD))
			break;
		tag = FRAME_AT(context, offset, struct vlan_tag);
		if (!tag)
			return false;
		protocol = tag->protocol;
		offset += sizeof(*tag);
	}
	packet->network_offset = offset;
	packet->oddity = XDP_REASON_other;
	packet->is_ipv4 = protocol == bpf_htons(ETH_P_IP);
	if (packet->is_ipv4)
		return parse_ipv4(context, packet);
	return protocol == bpf_htons(ETH_P_IPV6) && parse_ipv6(context, packet);
}

INLINE bool parse_ports(const struct xdp_md *context, struct packet *packet)
{
	const struct ports *ports = FRAME_AT(context, packet->transport_offset, struct ports);

	if (!ports)
		return false;
	packet->flow.client = packet->source;
	packet->flow.client_port = ports->source;
	packet->flow.service_port = ports->destination;
	return true;
}

/*
 * For "unreachable" and "too big" about a TCP packet from the address that they are sent to: takes
 * the flow from the quotation, reversed. Only the ports of the TCP header need be there.
 */
INLINE bool parse_icmp_error(const struct xdp_md *context, struct packet *packet)
{
	const struct icmp_error *icmp =
		FRAME_AT(context, packet->transport_offset, struct icmp_error);
	__u32 offset = packet->transport_offset + sizeof(*icmp);
	struct xdp_address quoted_source;
	const struct ports *ports;

	if (!icmp)
		return false;
	if (packet->is_ipv4) {
		const struct iphdr *ip = FRAME_AT(context, offset, struct iphdr);

		if (icmp->type != ICMP_UNREACHABLE || !ip || ip->protocol != IPPROTO_TCP)
			return false;
		address_set_ipv4(&quoted_source, ip->saddr);
		address_set_ipv4(&packet->flow.client, ip->daddr);
		offset += ip->ihl * 4;
	} else {
		const struct ipv6hdr *ip = FRAME_AT(context, offset, struct ipv6hdr);

		if ((icmp->type != ICMP6_UNREACHABLE && icmp->type != ICMP6_TOO_BIG) || !ip ||
		    ip->nexthdr != IPPROTO_TCP)
			return false;
		address_set_ipv6(&quoted_source, &ip->saddr);
		address_set_ipv6(&packet->flow.client, &ip->daddr);
		offset += sizeof(*ip);
	}
	ports = FRAME_AT(context, offset, struct ports);
	if (!ports)
		return false;
	packet->flow.client_port = ports->destination;
	packet->flow.service_port = ports->source;
	return address_equal(&quoted_source, &packet->flow.service);
}

/* Whether the frame holds the whole IP packet, and that a transport header of this size. */
INLINE bool packet_is_whole(const struct xdp_md *context, const struct packet *packet,
			    __u32 header_size)
{
	__u32 end = packet->network_offset + packet->length;

	return end <= frame_length(context) && packet->transport_offset + header_size <= end;
}

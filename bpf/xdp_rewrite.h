/* Changing a frame. After a function here returns false, the frame is only fit to be dropped. */
#pragma once

#include "xdp_checksum.h"

#define HOP_LIMIT 64
#define QUOTED_BYTES 128
#define DYNAMIC_PORTS 0xc000

struct macs {
	__u16 destination[3], source[3];
};

/* A frame's link header, without the EtherType that ends it. */
struct link_header {
	struct macs macs;
	__u32 tags[MAX_VLAN_TAGS];
	__u32 tag_count;
};

INLINE __u32 link_length(const struct link_header *link)
{
	return sizeof(struct ethhdr) + link->tag_count * sizeof(struct vlan_tag);
}

INLINE bool read_link(const struct xdp_md *context, const struct packet *packet,
		      struct link_header *link)
{
	const struct link_header *frame = FRAME_AT(context, 0, struct link_header);

	if (!frame)
		return false;
	*link = *frame;
	link->tag_count = (packet->network_offset - ETH_HLEN) / sizeof(struct vlan_tag);
	return true;
}

/* Makes the frame start with `link`, followed by what is now at `offset`, which may be negative. */
INLINE bool replace_link(struct xdp_md *context, const struct link_header *link, int offset,
			 bool is_ipv4)
{
	struct link_header *frame;
	__be16 *protocol;

	if (bpf_xdp_adjust_head(context, offset - (int)link_length(link)))
		return false;
	frame = FRAME_AT(context, 0, struct link_header);
	protocol = FRAME_AT(context, link_length(link) - sizeof(*protocol), __be16);
	if (!frame || !protocol)
		return false;
	frame->macs = link->macs;
	if (link->tag_count > 0)
		frame->tags[0] = link->tags[0];
	if (link->tag_count > 1)
		frame->tags[1] = link->tags[1];
	*protocol = is_ipv4 ? bpf_htons(ETH_P_IP) : bpf_htons(ETH_P_IPV6);
	return true;
}

INLINE __u32 ip_header_size(bool is_ipv4)
{
	return is_ipv4 ? sizeof(struct iphdr) : sizeof(struct ipv6hdr);
}

INLINE bool write_ip(struct xdp_md *context, __u32 offset, bool is_ipv4, __u8 protocol,
		     const struct xdp_address *from, const struct xdp_address *to,
		     __u32 payload_length)
{
	if (is_ipv4) {
		struct iphdr *ip = FRAME_AT(context, offset, struct iphdr);

		if (!ip)
			return false;
		*ip = (struct iphdr){
			.version = 4,
			.ihl = 5,
			.tot_len = bpf_htons(sizeof(*ip) + payload_length),
			.frag_off = bpf_htons(IPV4_DONT_FRAGMENT),
			.ttl = HOP_LIMIT,
			.protocol = protocol,
		};
		ip->saddr = address_words(from)[3];
		ip->daddr = address_words(to)[3];
		ip->check = checksum_of(sum_words(ip, sizeof(*ip)));
		return true;
	}

	struct ipv6hdr *ip = FRAME_AT(context, offset, struct ipv6hdr);

	if (!ip)
		return false;
	*(__be32 *)ip = bpf_htonl(6 << 28);
	ip->payload_len = bpf_htons(payload_length);
	ip->nexthdr = protocol;
	ip->hop_limit = HOP_LIMIT;
	ip->saddr = *(const struct in6_addr *)from;
	ip->daddr = *(const struct in6_addr *)to;
	return true;
}

struct tunnel {
	struct udphdr udp;
	struct xdp_tunnel_header header;
};

/* The source port follows the flow, so that routers and receive queues spread flows. */
INLINE bool encapsulate(struct xdp_md *context, const struct packet *packet,
			const struct xdp_member *member, const struct xdp_tunnel_header *header,
			__u16 port, __u32 flow_hash)
{
	const struct xdp_next_hop *hop = &member->next_hop;
	bool is_ipv4 = xdp_is_ipv4(&member->address);
	__u32 udp_length = sizeof(struct tunnel) + packet->length;
	struct link_header link = {
		.macs = *(const struct macs *)hop->destination_mac,
		.tags = { bpf_htonl((__u32)ETH_P_8021Q << 16 | hop->vlan) },
		.tag_count = hop->vlan != 0,
	};
	struct tunnel *tunnel;

	if (!replace_link(context, &link, packet->network_offset - XDP_TUNNEL_BYTES(is_ipv4),
			  is_ipv4) ||
	    !write_ip(context, link_length(&link), is_ipv4, IPPROTO_UDP, &member->source,
		      &member->address, udp_length))
		return false;
	tunnel = FRAME_AT(context, link_length(&link) + ip_header_size(is_ipv4), struct tunnel);
	if (!tunnel)
		return false;
	tunnel->udp = (struct udphdr){
		.source = bpf_htons(DYNAMIC_PORTS | flow_hash >> 18),
		.dest = bpf_htons(port),
		.len = bpf_htons(udp_length),
	};
	tunnel->header = *header;
	return true;
}

INLINE bool decapsulate(struct xdp_md *context, const struct packet *packet)
{
	__u32 inner_offset = packet->transport_offset + sizeof(struct tunnel);
	const __u8 *version = FRAME_AT(context, inner_offset, __u8);
	struct link_header link;

	return version && read_link(context, packet, &link) &&
	       replace_link(context, &link, inner_offset, *version >> 4 == 4);
}

struct too_big {
	struct icmp_error icmp;
	__u8 quotation[QUOTED_BYTES];
};

/* Turns the frame into an ICMP "too big" for its sender, by way of the router that it came from. */
INLINE bool make_too_big(struct xdp_md *context, const struct packet *packet, __u32 mtu)
{
	bool is_ipv4 = packet->is_ipv4;
	__u32 ip_size = ip_header_size(is_ipv4);
	struct link_header link;
	struct too_big *message;
	__u64 sum = 0;

	if (!read_link(context, packet, &link))
		return false;
	for (int i = 0; i < 3; i++) {
		__u16 ours = link.macs.destination[i];

		link.macs.destination[i] = link.macs.source[i];
		link.macs.source[i] = ours;
	}
	if (bpf_xdp_adjust_tail(context,
				packet->network_offset + QUOTED_BYTES - frame_length(context)) ||
	    !replace_link(context, &link,
			  packet->network_offset - ip_size - sizeof(struct icmp_error), is_ipv4) ||
	    !write_ip(context, packet->network_offset, is_ipv4,
		      is_ipv4 ? IPPROTO_ICMP : IPPROTO_ICMPV6, &packet->flow.service,
		      &packet->flow.client, sizeof(*message)))
		return false;
	message = FRAME_AT(context, packet->network_offset + ip_size, struct too_big);
	if (!message)
		return false;
	message->icmp = (struct icmp_error){
		.type = is_ipv4 ? ICMP_UNREACHABLE : ICMP6_TOO_BIG,
		.code = is_ipv4 ? ICMP_FRAGMENTATION_NEEDED : 0,
		.mtu = bpf_htonl(mtu),
	};
	if (!is_ipv4)
		sum = sum_pseudo_header(&packet->flow.service, &packet->flow.client, IPPROTO_ICMPV6,
					sizeof(*message));
	message->icmp.checksum = checksum_of(sum + sum_words(message, sizeof(*message)));
	return true;
}

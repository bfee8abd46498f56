#include "kernel/xdp_rig.h"

#include <arpa/inet.h>
#include <netinet/ip.h>
#include <netinet/ip6.h>
#include <netinet/tcp.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <unistd.h>

#include "kernel/blocklist.h"
#include "kernel/object.h"
#include "kernel/unpin.h"

const struct rig_family rig_ipv4 = {
	"127.0.0.1", "198.51.100.7", "192.0.2.9", "10.0.0.1", "10.0.0.2", RIG_PEER,
};
const struct rig_family rig_ipv6 = {
	"::1", "2001:db8:1:2::7", "2001:db8::9", "fd00::1", "fd00::3", RIG_PEER6,
};

bool xdp_rig_enter(void)
{
	struct ifreq loopback = { .ifr_name = "lo", .ifr_flags = IFF_UP };
	int fd;

	if (unshare(CLONE_NEWNET | CLONE_NEWNS) != 0)
		return false;
	assert(mount("none", "/", "none", MS_REC | MS_PRIVATE, NULL) == 0);
	assert(mount("bpf", "/sys/fs/bpf", "bpf", 0, NULL) == 0);
	fd = socket(AF_INET, SOCK_DGRAM, 0);
	assert(ioctl(fd, SIOCSIFFLAGS, &loopback) == 0);
	close(fd);
	return true;
}

struct xdp_address rig_address(const char *text)
{
	struct xdp_address address = { .bytes = { [10] = 0xff, [11] = 0xff } };

	assert(inet_pton(AF_INET, text, address.bytes + 12) || inet_pton(AF_INET6, text, &address));
	return address;
}

static void add_member(const struct kernel_xdp *xdp, uint32_t id, const char *address,
		       uint32_t ifindex)
{
	struct xdp_member member = {
		.id = id,
		.address = rig_address(address),
		.source = rig_address(strchr(address, ':') ? rig_ipv6.self : rig_ipv4.self),
		.next_hop = { ifindex, 1500, 0, "target", "origin", 0 },
		.state = id == RIG_DEPARTED ? XDP_MEMBER_DEPARTED : XDP_MEMBER_ACTIVE,
	};

	assert(bpf_map_update_elem(xdp->members_fd, &id, &member, BPF_ANY) == 0);
}

struct kernel_xdp *xdp_rig_open(unsigned syn_rate, unsigned syn_burst)
{
	const struct xdp_service services[] = {
		{ rig_address(rig_ipv4.service), RIG_PORT, IPPROTO_TCP },
		{ rig_address(rig_ipv6.service), RIG_PORT, IPPROTO_TCP },
		{ rig_address(rig_ipv4.self), RIG_TUNNEL_PORT, IPPROTO_UDP },
		{ rig_address(rig_ipv6.self), RIG_TUNNEL_PORT, IPPROTO_UDP },
	};
	const struct kernel_xdp_options options = {
		KERNEL_DEFAULT_PIN_DIRECTORY,
		services,
		ARRAY_LENGTH(services),
		syn_rate,
		syn_burst,
		RIG_SELF,
		RIG_TUNNEL_PORT,
	};
	struct error error;
	struct kernel_xdp *xdp = kernel_xdp_open(&options, &error);
	struct xdp_settings settings;

	if (!xdp) {
		fprintf(stderr, "%s\n", error.text);
		exit(1);
	}
	add_member(xdp, RIG_PEER, rig_ipv4.peer, RIG_LOOPBACK);
	add_member(xdp, RIG_PEER6, rig_ipv6.peer, RIG_LOOPBACK);
	add_member(xdp, RIG_UNREACHABLE, "10.0.0.4", 0);
	add_member(xdp, RIG_DEPARTED, "10.0.0.5", 0);
	settings = kernel_xdp_settings(xdp);
	settings.inner_mtu = RIG_INNER_MTU;
	settings.current_until_ns = UINT64_MAX;
	kernel_xdp_set_settings(xdp, &settings);
	return xdp;
}

void xdp_rig_close(struct kernel_xdp *xdp)
{
	kernel_xdp_close(xdp);
	assert(kernel_remove_pins(KERNEL_DEFAULT_PIN_DIRECTORY, &(struct error){ 0 }));
}

void xdp_rig_set_table(const struct kernel_xdp *xdp, struct xdp_bucket bucket)
{
	static struct xdp_bucket buckets[XDP_BUCKETS];
	static uint32_t indexes[XDP_BUCKETS];
	uint32_t count = XDP_BUCKETS;

	for (uint32_t i = 0; i < count; i++) {
		indexes[i] = i;
		buckets[i] = bucket;
	}
	assert(bpf_map_update_batch(xdp->flows_fd, indexes, buckets, &count, NULL) == 0);
}

void xdp_rig_block(const struct kernel_xdp *xdp, const char *address, unsigned prefix_length)
{
	struct kernel_network network = { !strchr(address, ':'), { prefix_length, { 0 } } };

	assert(inet_pton(network.is_ipv4 ? AF_INET : AF_INET6, address, network.key.address));
	assert(kernel_block(xdp, &network, KERNEL_BLOCKED_BY_NODE) == 0);
}

uint16_t rig_checksum(const void *data, size_t length, uint32_t sum)
{
	for (size_t i = 0; i < length; i++)
		sum += ((const uint8_t *)data)[i] << (i % 2 ? 0 : 8);
	while (sum >> 16)
		sum = (sum & 0xffff) + (sum >> 16);
	return htons(~sum);
}

/* The 0xffff in a mapped address adds nothing to such a sum. */
uint32_t rig_pseudo_sum(const char *from, const char *to, uint8_t protocol, size_t length)
{
	struct xdp_address both[] = { rig_address(from), rig_address(to) };

	return (uint16_t)~ntohs(rig_checksum(both, sizeof(both), protocol + length));
}

struct frame frame_prepend(struct frame inner, const void *header, size_t size)
{
	assert(inner.length + size <= sizeof(inner.bytes));
	memmove(inner.bytes + size, inner.bytes, inner.length);
	memcpy(inner.bytes, header, size);
	inner.length += size;
	return inner;
}

struct frame frame_tcp(struct frame inner, uint16_t from, uint16_t to, uint8_t flags)
{
	struct tcphdr tcp = {
		.th_sport = htons(from), .th_dport = htons(to), .th_off = 5, .th_flags = flags
	};

	return frame_prepend(inner, &tcp, sizeof(tcp));
}

struct frame frame_udp(struct frame inner, uint16_t to)
{
	uint16_t udp[] = { 0, htons(to), htons(8 + inner.length), 0 };

	return frame_prepend(inner, udp, sizeof(udp));
}

struct frame frame_ip(struct frame inner, const char *from, const char *to, uint8_t protocol)
{
	struct ip6_hdr ipv6 = { .ip6_flow = htonl(6 << 28),
				.ip6_plen = htons(inner.length),
				.ip6_nxt = protocol,
				.ip6_hlim = 64 };
	struct iphdr ipv4 = { .version = 4,
			      .ihl = 5,
			      .tot_len = htons(sizeof(ipv4) + inner.length),
			      .frag_off = htons(IP_DF),
			      .ttl = 64,
			      .protocol = protocol };

	if (protocol == IPPROTO_TCP && inner.length >= sizeof(struct tcphdr)) {
		uint8_t *field = inner.bytes + offsetof(struct tcphdr, th_sum);
		uint16_t sum = 0;

		memcpy(field, &sum, sizeof(sum));
		sum = rig_checksum(inner.bytes, inner.length,
				   rig_pseudo_sum(from, to, protocol, inner.length));
		memcpy(field, &sum, sizeof(sum));
	}
	if (inet_pton(AF_INET6, from, &ipv6.ip6_src) && inet_pton(AF_INET6, to, &ipv6.ip6_dst))
		return frame_prepend(inner, &ipv6, sizeof(ipv6));
	assert(inet_pton(AF_INET, from, &ipv4.saddr) && inet_pton(AF_INET, to, &ipv4.daddr));
	ipv4.check = rig_checksum(&ipv4, sizeof(ipv4), 0);
	return frame_prepend(inner, &ipv4, sizeof(ipv4));
}

struct frame frame_ethernet(struct frame inner, unsigned vlan_tags)
{
	inner = frame_prepend(inner, inner.bytes[0] >> 4 == 4 ? "\x08\x00" : "\x86\xdd", 2);
	for (unsigned i = 0; i < vlan_tags; i++)
		inner = frame_prepend(inner, i ? "\x88\xa8\x00\x09" : "\x81\x00\x00\x07", 4);
	return frame_prepend(inner, "a noderouter", 12);
}

struct frame frame_segment(const struct rig_family *family, uint16_t client_port, uint8_t flags)
{
	return frame_ip(frame_tcp((struct frame){ 0 }, client_port, RIG_PORT, flags),
			family->client, family->service, IPPROTO_TCP);
}

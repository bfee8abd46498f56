#include "kernel/next_hop.h"

#include <errno.h>
#include <linux/rtnetlink.h>
#include <netinet/in.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#define MAC_BYTES 6
#define HAS_MAC (NUD_REACHABLE | NUD_STALE | NUD_DELAY | NUD_PROBE | NUD_PERMANENT | NUD_NOARP)

struct bytes {
	const uint8_t *data;
	size_t length;
};

/* A question to the kernel, and then its answer. */
struct exchange {
	int fd;
	struct nlmsghdr header;
	uint8_t body[8192];
};

struct host {
	uint8_t family;
	uint8_t bytes[16];
};

static size_t host_length(const struct host *host)
{
	return host->family == AF_INET ? 4 : 16;
}

/* Empty if it is missing. */
static struct bytes find_attribute(struct bytes attributes, unsigned type)
{
	int left = (int)attributes.length;

	for (const struct rtattr *at = (const void *)attributes.data; RTA_OK(at, left);
	     at = RTA_NEXT(at, left))
		if ((at->rta_type & NLA_TYPE_MASK) == type)
			return (struct bytes){ RTA_DATA(at), RTA_PAYLOAD(at) };
	return (struct bytes){ 0 };
}

static bool read_attribute(struct bytes attributes, unsigned type, void *value, size_t size)
{
	struct bytes found = find_attribute(attributes, type);

	if (found.length != size || !found.data)
		return false;
	memcpy(value, found.data, size);
	return true;
}

/*
 * Sends `message` and, if there is one, `destination`. Returns the answer's attributes, having
 * replaced `message` with its start; none if the kernel refuses. Routing answers before send()
 * ends.
 */
static struct bytes ask(struct exchange *exchange, uint16_t type, void *message, size_t size,
			const struct host *destination)
{
	struct nlmsghdr *header = &exchange->header;
	void *wire = (char *)exchange + offsetof(struct exchange, header);
	ssize_t length;

	*header = (struct nlmsghdr){ NLMSG_LENGTH(size), type, NLM_F_REQUEST, 0, 0 };
	memcpy(exchange->body, message, size);
	if (destination) {
		struct rtattr attribute = { RTA_LENGTH(host_length(destination)), RTA_DST };

		static_assert((int)RTA_DST == (int)NDA_DST,
			      "routes and neighbours share the number");
		memcpy(exchange->body + size, &attribute, sizeof(attribute));
		memcpy(exchange->body + size + sizeof(attribute), destination->bytes,
		       host_length(destination));
		header->nlmsg_len += attribute.rta_len;
	}
	if (send(exchange->fd, wire, header->nlmsg_len, 0) < 0)
		return (struct bytes){ 0 };
	length = recv(exchange->fd, wire, sizeof(*header) + sizeof(exchange->body), MSG_DONTWAIT);
	if (length < (ssize_t)NLMSG_LENGTH(size) || header->nlmsg_type == NLMSG_ERROR)
		return (struct bytes){ 0 };
	memcpy(message, exchange->body, size);
	return (struct bytes){ exchange->body + size, length - NLMSG_LENGTH(size) };
}

/* Replaces `host` with its gateway, if it has one. */
static bool find_route(struct exchange *exchange, struct host *host, struct xdp_next_hop *hop)
{
	struct rtmsg route = { .rtm_family = host->family, .rtm_dst_len = 8 * host_length(host) };
	struct bytes answer = ask(exchange, RTM_GETROUTE, &route, sizeof(route), host);
	struct {
		uint16_t family;
		uint8_t bytes[16];
	} via;

	read_attribute(find_attribute(answer, RTA_METRICS), RTAX_MTU, &hop->mtu, sizeof(hop->mtu));
	read_attribute(answer, RTA_GATEWAY, host->bytes, host_length(host));
	if (read_attribute(answer, RTA_VIA, &via, sizeof(via))) {
		host->family = AF_INET6;
		memcpy(host->bytes, via.bytes, sizeof(via.bytes));
	}
	return route.rtm_type == RTN_UNICAST &&
	       read_attribute(answer, RTA_OIF, &hop->ifindex, sizeof(hop->ifindex));
}

/* Its NUD_ state; NUD_NONE if the kernel has no entry. */
static uint16_t find_neighbour(struct exchange *exchange, const struct host *host,
			       struct xdp_next_hop *hop)
{
	struct ndmsg neighbour = { .ndm_family = host->family, .ndm_ifindex = (int)hop->ifindex };
	struct bytes answer = ask(exchange, RTM_GETNEIGH, &neighbour, sizeof(neighbour), host);

	read_attribute(answer, NDA_LLADDR, hop->destination_mac, MAC_BYTES);
	return neighbour.ndm_state;
}

static bool find_link(struct exchange *exchange, struct xdp_next_hop *hop)
{
	struct ifinfomsg link = { .ifi_index = (int)hop->ifindex };
	struct bytes answer = ask(exchange, RTM_GETLINK, &link, sizeof(link), NULL);
	struct bytes details = find_attribute(answer, IFLA_LINKINFO);
	char kind[sizeof("vlan")];
	uint32_t mtu = 0;

	read_attribute(answer, IFLA_MTU, &mtu, sizeof(mtu));
	hop->mtu = MIN(hop->mtu ?: mtu, mtu);
	if (read_attribute(details, IFLA_INFO_KIND, kind, sizeof(kind)) &&
	    memcmp(kind, "vlan", sizeof(kind)) == 0) {
		read_attribute(find_attribute(details, IFLA_INFO_DATA), IFLA_VLAN_ID, &hop->vlan,
			       sizeof(hop->vlan));
		read_attribute(answer, IFLA_LINK, &hop->ifindex, sizeof(hop->ifindex));
	}
	return read_attribute(answer, IFLA_ADDRESS, hop->source_mac, MAC_BYTES);
}

static void probe(const struct host *host, uint16_t port)
{
	struct sockaddr_in ipv4 = { .sin_family = AF_INET, .sin_port = htons(port) };
	struct sockaddr_in6 ipv6 = { .sin6_family = AF_INET6, .sin6_port = htons(port) };
	int fd = socket(host->family, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

	if (fd < 0)
		return;
	memcpy(&ipv4.sin_addr, host->bytes, sizeof(ipv4.sin_addr));
	memcpy(&ipv6.sin6_addr, host->bytes, sizeof(ipv6.sin6_addr));
	if (host->family == AF_INET)
		sendto(fd, "", 0, 0, (struct sockaddr *)&ipv4, sizeof(ipv4));
	else
		sendto(fd, "", 0, 0, (struct sockaddr *)&ipv6, sizeof(ipv6));
	close(fd);
}

void next_hop_refresh(struct xdp_next_hop *hop, const struct xdp_address *address, uint16_t port)
{
	struct exchange exchange = { .fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC,
						  NETLINK_ROUTE) };
	struct host member = { .family = xdp_is_ipv4(address) ? AF_INET : AF_INET6 }, neighbour;
	struct xdp_next_hop found = { 0 };
	uint16_t state = NUD_FAILED;

	if (exchange.fd < 0)
		return;
	memcpy(member.bytes, address->bytes + 16 - host_length(&member), host_length(&member));
	neighbour = member;
	if (find_route(&exchange, &neighbour, &found))
		state = find_neighbour(&exchange, &neighbour, &found);
	if (state == NUD_NONE || state & (NUD_STALE | NUD_FAILED))
		probe(&member, port);
	/* An entry that was only collected says nothing against the address that it held. */
	if (state != NUD_NONE)
		*hop = state & HAS_MAC && find_link(&exchange, &found) ? found
								       : (struct xdp_next_hop){ 0 };
	close(exchange.fd);
}

struct next_hop_link next_hop_link(uint32_t ifindex)
{
	struct exchange exchange = { .fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC,
						  NETLINK_ROUTE) };
	struct ifinfomsg message = { .ifi_index = (int)ifindex };
	struct next_hop_link link = { 0 };

	if (exchange.fd < 0)
		return link;

	struct bytes answer = ask(&exchange, RTM_GETLINK, &message, sizeof(message), NULL);

	read_attribute(answer, IFLA_MTU, &link.mtu, sizeof(link.mtu));
	read_attribute(answer, IFLA_MASTER, &link.master, sizeof(link.master));
	close(exchange.fd);
	return link;
}

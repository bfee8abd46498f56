#include "origin/self.h"

#include <ifaddrs.h>

#include "net/cidr.h"

static const struct address *own_listeners;
static size_t own_listener_count;

void origin_self_set(const struct address *listeners, size_t count)
{
	own_listeners = listeners;
	own_listener_count = count;
}

static bool is_same(const struct ip *a, const struct ip *b)
{
	return a->version == b->version && !memcmp(a->bytes, b->bytes, a->version == 4 ? 4 : 16);
}

static bool is_unspecified(const struct ip *ip)
{
	return is_same(ip, &(struct ip){ .version = ip->version });
}

/* A trial bind() would not tell, since balancers let any address be bound. */
static bool is_local(const struct ip *ip)
{
	struct ifaddrs *all;
	bool found = ip->version == 4 && ip->bytes[0] == IN_LOOPBACKNET;

	/* Without the list, it is CDN-Loop that stops the request. */
	if (found || getifaddrs(&all))
		return found;
	for (const struct ifaddrs *each = all; each && !found; each = each->ifa_next) {
		int family = each->ifa_addr ? each->ifa_addr->sa_family : AF_UNSPEC;
		struct address address = { .any.sa_family = (sa_family_t)family };

		if (family != AF_INET && family != AF_INET6)
			continue;
		memcpy(&address, each->ifa_addr, address_size(&address));

		struct ip own = ip_from_address(&address);

		found = is_same(&own, ip);
	}
	freeifaddrs(all);
	return found;
}

bool origin_self_has(const struct address *address)
{
	struct ip ip = ip_from_address(address);

	/* The kernel takes a connection to 0.0.0.0 or :: to loopback. */
	if (is_unspecified(&ip))
		ip_parse(&ip, ip.version == 4 ? SLICE("127.0.0.1") : SLICE("::1"));
	for (size_t i = 0; i < own_listener_count; i++) {
		struct ip own = ip_from_address(&own_listeners[i]);

		if (address_port(&own_listeners[i]) == address_port(address) &&
		    own.version == ip.version &&
		    (is_unspecified(&own) ? is_local(&ip) : is_same(&own, &ip)))
			return true;
	}
	return false;
}

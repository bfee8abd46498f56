#include "anycast/announcer/beacon.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/if_tun.h>
#include <linux/rtnetlink.h>
#include <net/if.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define CLAIM_DEVICE "ringside-claim"
#define PRIVILEGE_CURE "run as root, or with CAP_NET_ADMIN and /dev/net/tun"

const char *beacon_device_name(enum route_state state)
{
	static const char *const names[] = {
		[ROUTE_LEAVING] = "ringside-leave",
		[ROUTE_DEGRADED] = "ringside-low",
		[ROUTE_ANNOUNCED] = "ringside-up",
	};

	return names[state];
}

/* 0, or the errno that the kernel answered with. */
static int ask_kernel(struct nlmsghdr *request)
{
	int fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_ROUTE), code;
	struct {
		struct nlmsghdr header;
		struct nlmsgerr outcome;
	} answer;

	if (fd < 0)
		return errno;
	request->nlmsg_flags |= NLM_F_REQUEST | NLM_F_ACK;
	if (send(fd, request, request->nlmsg_len, 0) < 0 ||
	    recv(fd, &answer, sizeof(answer), 0) < 0)
		code = errno;
	else
		code = -answer.outcome.error;
	close(fd);
	return code;
}

static bool add_to_loopback(const struct ip *ip, struct error *error)
{
	size_t size = ip->version == 4 ? 4 : 16;
	char text[INET6_ADDRSTRLEN];
	struct {
		struct nlmsghdr header;
		struct ifaddrmsg address;
		struct rtattr attribute;
		uint8_t bytes[16];
	} request = {
		.header = { .nlmsg_len = NLMSG_LENGTH(sizeof(struct ifaddrmsg) + RTA_LENGTH(size)),
			    .nlmsg_type = RTM_NEWADDR,
			    .nlmsg_flags = NLM_F_CREATE | NLM_F_EXCL },
		.address = { .ifa_family = ip->version == 4 ? AF_INET : AF_INET6,
			     .ifa_prefixlen = (uint8_t)(8 * size),
			     .ifa_flags = IFA_F_NODAD,
			     .ifa_index = if_nametoindex("lo") },
		.attribute = { .rta_len = RTA_LENGTH(size), .rta_type = IFA_LOCAL },
	};

	memcpy(request.bytes, ip->bytes, size);

	int code = ask_kernel(&request.header);

	return !code || code == EEXIST ||
	       error_set(error, "cannot add %s to lo: %s; add it yourself, or correct it",
			 ip_format(ip, text).data, strerror(code));
}

static int create_device(const char *name, struct error *error)
{
	struct ifreq request = { .ifr_flags = (short)(IFF_TUN | IFF_NO_PI | IFF_TUN_EXCL) };
	int fd = open("/dev/net/tun", O_RDWR | O_CLOEXEC);

	snprintf(request.ifr_name, sizeof(request.ifr_name), "%s", name);
	if (fd >= 0 && ioctl(fd, TUNSETIFF, &request) == 0)
		return fd;
	error_format(error, "cannot create the device %s: %s; %s", name, strerror(errno),
		     errno == EBUSY ? "stop the announcer that is running" : PRIVILEGE_CURE);
	if (fd >= 0)
		close(fd);
	return -1;
}

static bool bring_up(const char *name, struct error *error)
{
	struct {
		struct nlmsghdr header;
		struct ifinfomsg link;
	} request = {
		.header = { .nlmsg_len = sizeof(request), .nlmsg_type = RTM_NEWLINK },
		.link = { .ifi_index = (int)if_nametoindex(name),
			  .ifi_flags = IFF_UP,
			  .ifi_change = IFF_UP },
	};
	int code = ask_kernel(&request.header);

	return !code ||
	       error_set(error, "cannot bring up %s: %s; " PRIVILEGE_CURE, name, strerror(code));
}

static void replace(int *fd, int replacement)
{
	if (*fd >= 0)
		close(*fd);
	*fd = replacement;
}

bool beacon_open(struct beacon *beacon, const struct ip_list *addresses, struct error *error)
{
	*beacon = (struct beacon){ .claim_fd = create_device(CLAIM_DEVICE, error), .fd = -1 };

	bool ok = beacon->claim_fd >= 0;

	for (size_t i = 0; ok && i < addresses->count; i++)
		ok = add_to_loopback(&addresses->items[i], error);
	return ok;
}

/* The new device comes before the old one goes, so routers see an update and never a gap. */
bool beacon_show(struct beacon *beacon, enum route_state state, struct error *error)
{
	const char *name = beacon_device_name(state);
	int fd = name ? create_device(name, error) : -1;

	if (fd >= 0 && !bring_up(name, error))
		replace(&fd, -1);
	replace(&beacon->fd, fd);
	return !name || fd >= 0;
}

void beacon_close(struct beacon *beacon)
{
	replace(&beacon->fd, -1);
	replace(&beacon->claim_fd, -1);
}

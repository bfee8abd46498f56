#include "kernel/part/segment_limit.h"

#include <errno.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/log.h"

#define IPV4_HEADER_BYTES 20
#define IPV6_HEADER_BYTES 40

bool segment_limit_open(struct segment_limit *limit, const struct endpoints *endpoints,
			struct error *error)
{
	size_t room = 1;

	for (size_t i = 0; i < endpoints->client_count; i++)
		room += endpoints->items[i].fd_count;
	limit->fds = calloc(room, sizeof(*limit->fds));
	if (!limit->fds)
		return error_set(error, "out of memory");
	for (size_t i = 0; i < endpoints->client_count; i++)
		for (size_t j = 0; j < endpoints->items[i].fd_count; j++) {
			int fd = fcntl(endpoints->items[i].fds[j], F_DUPFD_CLOEXEC, 0);

			if (fd < 0)
				return error_set(error, "cannot keep hold of the listener %s: %s",
						 endpoints->items[i].url, strerror(errno));
			limit->fds[limit->count++] = fd;
		}
	return true;
}

static bool set_one(int fd, unsigned mtu)
{
	int family, size;

	if (getsockopt(fd, SOL_SOCKET, SO_DOMAIN, &family, &(socklen_t){ sizeof(family) }) != 0)
		return false;
	size = (int)(mtu - sizeof(struct tcphdr) -
		     (family == AF_INET ? IPV4_HEADER_BYTES : IPV6_HEADER_BYTES));
	return setsockopt(fd, IPPROTO_TCP, TCP_MAXSEG, &size, sizeof(size)) == 0;
}

void segment_limit_set(struct segment_limit *limit, unsigned mtu)
{
	for (size_t i = 0; mtu != limit->mtu && i < limit->count; i++)
		if (!set_one(limit->fds[i], mtu))
			log_throttled("cannot fit the MSS to packets of %u bytes: %s", mtu,
				      strerror(errno));
	limit->mtu = mtu;
}

void segment_limit_close(struct segment_limit *limit)
{
	for (size_t i = 0; i < limit->count; i++)
		close(limit->fds[i]);
	free(limit->fds);
	*limit = (struct segment_limit){ 0 };
}

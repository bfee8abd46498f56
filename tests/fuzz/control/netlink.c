/* The kernel's answers about a route, a neighbour and a link. Each follows a byte of length. */
#include <sys/socket.h>
#include <unistd.h>

#include "kernel/next_hop.h"
#include "parts.h"

#define QUESTIONS 3

static __thread int kernel_fd; /* 0 unless answers wait in it */

int __real_socket(int family, int type, int protocol);

/* The probe for a neighbour gets no socket. */
int __wrap_socket(int family, int type, int protocol)
{
	if (!kernel_fd)
		return __real_socket(family, type, protocol);
	return family == AF_NETLINK ? dup(kernel_fd) : -1;
}

void try_netlink(struct slice input, struct arena *arena)
{
	struct xdp_address ipv4 = { { [10] = 0xff, 0xff, 127, 0, 0, 1 } }, ipv6 = { { [15] = 1 } };
	const struct xdp_address *address = fuzz_take_byte(&input) & 1 ? &ipv6 : &ipv4;
	struct xdp_next_hop hop = { 0 };
	struct slice rest = input;
	int fds[2];

	(void)arena;
	assert(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, fds) == 0);
	for (unsigned i = 0; i < QUESTIONS && rest.length; i++) {
		size_t length = fuzz_take_byte(&rest);

		length = MIN(length, rest.length);
		assert(send(fds[1], rest.data, length, 0) == (ssize_t)length);
		rest = slice_skip(rest, length);
	}
	kernel_fd = fds[0];
	next_hop_refresh(&hop, address, 1);
	kernel_fd = 0;
	close(fds[0]);
	close(fds[1]);
	if (!hop.ifindex)
		return;

	/* What a hop holds, the kernel has said. */
	assert(fuzz_contains(input, slice_make(&hop.ifindex, sizeof(hop.ifindex))));
	assert(fuzz_contains(input, slice_make(hop.source_mac, sizeof(hop.source_mac))));
}

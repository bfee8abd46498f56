#include "kernel/heartbeat.h"

#include <sys/socket.h>
#include <unistd.h>

/* Members take nothing from another address than the one that they know. */
static int open_socket(const struct xdp_address *source)
{
	struct address own = kernel_socket_address(source, 0);
	int fd = socket(own.any.sa_family, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

	if (fd < 0 || bind(fd, &own.any, address_size(&own)) == 0)
		return fd;
	close(fd);
	return -1;
}

void heartbeat_send(struct heartbeat_sender *sender, const struct xdp_member *to, uint16_t port,
		    uint32_t self, enum xdp_member_state state)
{
	const struct xdp_tunnel_header header = { .version = XDP_TUNNEL_VERSION,
						  .flags = XDP_TUNNEL_HEARTBEAT,
						  .state = (uint8_t)state,
						  .sender = htonl(self) };
	struct address destination = kernel_socket_address(&to->address, port);
	int *fd = &sender->fds[xdp_is_ipv4(&to->address)];

	if (*fd < 0)
		*fd = open_socket(&to->source);
	if (*fd >= 0)
		sendto(*fd, &header, sizeof(header), 0, &destination.any,
		       address_size(&destination));
}

void heartbeat_sender_close(struct heartbeat_sender *sender)
{
	for (size_t i = 0; i < ARRAY_LENGTH(sender->fds); i++)
		if (sender->fds[i] >= 0)
			close(sender->fds[i]);
	*sender = HEARTBEAT_SENDER;
}

void heartbeat_look(struct heartbeat_watch *watch, struct xdp_heartbeats seen, int64_t timeout_ms)
{
	if (seen.count != watch->count) {
		bool takes_flows =
			seen.state == XDP_MEMBER_ACTIVE || seen.state == XDP_MEMBER_DEGRADED;

		*watch = (struct heartbeat_watch){
			.count = seen.count,
			.has_verdict = true,
			.verdict = takes_flows ? seen.state : XDP_MEMBER_DRAINING,
		};
	} else if ((int64_t)(watch->quiet_looks + 1) * HEARTBEAT_INTERVAL_MS < timeout_ms) {
		watch->quiet_looks++;
	} else {
		watch->has_verdict = true;
		watch->verdict = XDP_MEMBER_SILENT;
	}
}

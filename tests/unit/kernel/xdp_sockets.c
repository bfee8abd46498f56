#include "kernel/xdp_sockets.h"

#include <netinet/in.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include <cmocka.h>

static struct sockaddr_in6 socket_address(bool is_ipv4, uint16_t port)
{
	struct sockaddr_in6 address = { .sin6_family = AF_INET6, .sin6_port = htons(port) };

	if (is_ipv4)
		*(struct sockaddr_in *)&address = (struct sockaddr_in){
			AF_INET, htons(port), { htonl(INADDR_LOOPBACK) }, { 0 }
		};
	else
		address.sin6_addr = in6addr_loopback;
	return address;
}

static int bound_socket(bool is_ipv4, uint16_t port)
{
	struct sockaddr_in6 address = socket_address(is_ipv4, port);
	int fd = socket(address.sin6_family, SOCK_STREAM, 0);

	setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){ 1 }, sizeof(int));
	assert_int_equal(bind(fd, (struct sockaddr *)&address, sizeof(address)), 0);
	return fd;
}

int rig_listen_on(bool is_ipv4)
{
	int fd = bound_socket(is_ipv4, RIG_PORT);

	assert_int_equal(listen(fd, 8), 0);
	return fd;
}

uint16_t rig_new_port(void)
{
	static uint16_t port = 20000;

	return port++;
}

int rig_connect_from(bool is_ipv4, uint16_t port)
{
	struct sockaddr_in6 address = socket_address(is_ipv4, RIG_PORT);
	int fd = bound_socket(is_ipv4, port);

	assert_int_equal(connect(fd, (struct sockaddr *)&address, sizeof(address)), 0);
	return fd;
}

void rig_set_syncookies(const char *value)
{
	FILE *file = fopen("/proc/sys/net/ipv4/tcp_syncookies", "w");

	assert_non_null(file);
	fputs(value, file);
	assert_int_equal(fclose(file), 0);
}

struct tcphdr rig_fetch_cookie(bool is_ipv4, uint16_t port)
{
	const char *loopback = is_ipv4 ? rig_ipv4.service : rig_ipv6.service;
	struct sockaddr_in6 address = socket_address(is_ipv4, 0);
	int fd = socket(address.sin6_family, SOCK_RAW, IPPROTO_TCP);
	struct tcphdr tcp;
	uint8_t bytes[128];

	memcpy(&tcp, frame_tcp((struct frame){ 0 }, port, RIG_PORT, TH_SYN).bytes, sizeof(tcp));
	tcp.th_sum = rig_checksum(&tcp, sizeof(tcp),
				  rig_pseudo_sum(loopback, loopback, IPPROTO_TCP, 20));
	assert_int_equal(
		sendto(fd, &tcp, sizeof(tcp), 0, (struct sockaddr *)&address, sizeof(address)), 20);
	while (tcp.th_flags != (TH_SYN | TH_ACK)) {
		assert_true(recv(fd, bytes, sizeof(bytes), 0) >= 20);
		memcpy(&tcp, bytes + (is_ipv4 ? 20 : 0), sizeof(tcp));
	}
	close(fd);
	return (struct tcphdr){ .th_sport = tcp.th_dport,
				.th_dport = tcp.th_sport,
				.th_seq = tcp.th_ack,
				.th_ack = htonl(ntohl(tcp.th_seq) + 1),
				.th_off = 5,
				.th_flags = TH_ACK };
}

/* Real sockets on the rig's service, over loopback, for the program to find. */
#pragma once

#include <netinet/tcp.h>

#include "kernel/xdp_rig.h"

int rig_listen_on(bool is_ipv4);

/* One that no earlier connection had. */
uint16_t rig_new_port(void);

int rig_connect_from(bool is_ipv4, uint16_t port);

/* The value of net.ipv4.tcp_syncookies. */
void rig_set_syncookies(const char *value);

/* Sends a SYN by hand, and returns the ACK that would complete the handshake. */
struct tcphdr rig_fetch_cookie(bool is_ipv4, uint16_t port);

/* IPv4 and IPv6 socket addresses. */
#pragma once

#include <netinet/in.h>

#include "base/error.h"
#include "base/slice.h"

#define ADDRESS_TEXT_BYTES (INET6_ADDRSTRLEN + sizeof("[]:65535"))

struct address {
	union {
		struct sockaddr any;
		struct sockaddr_in v4;
		struct sockaddr_in6 v6;
		struct {
			sa_family_t family; /* AF_UNIX */
			uid_t uid;
		} local; /* the peer of a Unix socket */
	};
};

/* "192.0.2.1:80" or "[2001:db8::1]:80". Port 0 lets a listener take any free port. */
bool address_parse(struct address *address, struct slice text, struct error *error);

socklen_t address_size(const struct address *address);
uint16_t address_port(const struct address *address);

/* With and without the port. The result points into `text`, and a NUL follows it. */
struct slice address_format(const struct address *address, char text[ADDRESS_TEXT_BYTES]);
struct slice address_format_host(const struct address *address, char text[ADDRESS_TEXT_BYTES]);

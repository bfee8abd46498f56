/* Lists of IPv4 and IPv6 networks, searched in logarithmic time. */
#pragma once

#include "net/address.h"

/* An address of either family. One that IPv6 maps from IPv4 counts as IPv4. */
struct ip {
	uint8_t version; /* 4 or 6; 0 for the peer of a Unix socket */
	uint8_t bytes[16];
};

struct cidr {
	struct ip first, last;
};

struct cidr_list {
	struct cidr *items;
	size_t count;
};

struct ip ip_from_address(const struct address *address);
bool ip_parse(struct ip *ip, struct slice text);

/* The result points into `text`. */
struct slice ip_format(const struct ip *ip, char text[INET6_ADDRSTRLEN]);

/* "192.0.2.0/24", "2001:db8::/32" or one address. */
bool cidr_parse(struct cidr *cidr, struct slice text, struct error *error);

/* Sorts the list and drops networks that others contain, as cidr_list_has() needs. */
void cidr_list_prepare(struct cidr_list *list);

bool cidr_list_has(const struct cidr_list *list, const struct ip *ip);

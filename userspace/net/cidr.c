#include "net/cidr.h"

#include <arpa/inet.h>
#include <stdlib.h>

static struct ip ip_from_v6(const struct in6_addr *address)
{
	struct ip ip = { .version = IN6_IS_ADDR_V4MAPPED(address) ? 4 : 6 };

	if (ip.version == 4)
		memcpy(ip.bytes, &address->s6_addr[12], 4);
	else
		memcpy(ip.bytes, address, 16);
	return ip;
}

struct ip ip_from_address(const struct address *address)
{
	struct ip ip = { 0 };

	if (address->any.sa_family == AF_INET6)
		return ip_from_v6(&address->v6.sin6_addr);
	if (address->any.sa_family == AF_INET) {
		ip.version = 4;
		memcpy(ip.bytes, &address->v4.sin_addr, 4);
	}
	return ip;
}

bool ip_parse(struct ip *ip, struct slice text)
{
	char copy[INET6_ADDRSTRLEN] = "";
	struct in6_addr v6;

	if (!text.length || text.length >= sizeof(copy))
		return false;
	memcpy(copy, text.data, text.length);
	*ip = (struct ip){ .version = 4 };
	if (inet_pton(AF_INET, copy, ip->bytes) == 1)
		return true;
	if (inet_pton(AF_INET6, copy, &v6) != 1)
		return false;
	*ip = ip_from_v6(&v6);
	return true;
}

struct slice ip_format(const struct ip *ip, char text[INET6_ADDRSTRLEN])
{
	return slice_from_string(inet_ntop(ip->version == 4 ? AF_INET : AF_INET6, ip->bytes, text,
					   INET6_ADDRSTRLEN));
}

static int compare_ips(const struct ip *a, const struct ip *b)
{
	return memcmp(a, b, sizeof(*a));
}

bool cidr_parse(struct cidr *cidr, struct slice text, struct error *error)
{
	struct slice length_text = text, address_text = slice_cut(&length_text, '/');
	struct ip given;

	if (!ip_parse(&given, address_text))
		return error_set(error, "\"%.*s\" is not a network such as 192.0.2.0/24",
				 SLICE_PRINT(text));

	unsigned bits = given.version == 4 ? 32 : 128;
	uint64_t length = bits;
	char start[INET6_ADDRSTRLEN];

	if (address_text.length < text.length &&
	    (!slice_to_u64(length_text, &length) || length > bits))
		return error_set(error, "the prefix length of \"%.*s\" must be from 0 to %u",
				 SLICE_PRINT(text), bits);
	cidr->first = cidr->last = given;
	for (uint64_t bit = length; bit < bits; bit++) {
		cidr->first.bytes[bit / 8] &= (uint8_t) ~(0x80 >> bit % 8);
		cidr->last.bytes[bit / 8] |= 0x80 >> bit % 8;
	}
	if (compare_ips(&cidr->first, &given) != 0)
		return error_set(
			error, "\"%.*s\" has bits set past its prefix; did you mean %s/%u?",
			SLICE_PRINT(text), ip_format(&cidr->first, start).data, (unsigned)length);
	return true;
}

/* A network comes before those that it contains. */
static int compare_networks(const void *first, const void *second)
{
	const struct cidr *a = first, *b = second;

	return compare_ips(&a->first, &b->first) ?: compare_ips(&b->last, &a->last);
}

void cidr_list_prepare(struct cidr_list *list)
{
	size_t kept = 1;

	if (!list->count)
		return;
	qsort(list->items, list->count, sizeof(*list->items), compare_networks);
	for (size_t i = 1; i < list->count; i++)
		if (compare_ips(&list->items[i].first, &list->items[kept - 1].last) > 0)
			list->items[kept++] = list->items[i];
	list->count = kept;
}

static int compare_with_network(const void *ip, const void *network)
{
	const struct cidr *cidr = network;

	return compare_ips(ip, &cidr->first) < 0 ? -1 : compare_ips(ip, &cidr->last) > 0;
}

bool cidr_list_has(const struct cidr_list *list, const struct ip *ip)
{
	return list->count &&
	       bsearch(ip, list->items, list->count, sizeof(*list->items), compare_with_network);
}

#include "net/address.h"

#include <arpa/inet.h>
#include <stdio.h>

#include "base/decimal.h"

static bool parse_host(struct address *address, struct slice host, uint16_t port)
{
	bool bracketed = slice_starts_with(host, SLICE("[")) && slice_ends_with(host, SLICE("]"));
	char text[INET6_ADDRSTRLEN] = "";

	if (bracketed)
		host = slice_make(host.data + 1, host.length - 2);
	if (host.length >= sizeof(text) || memchr(host.data, '\0', host.length))
		return false;
	memcpy(text, host.data, host.length);
	memset(address, 0, sizeof(*address));
	if (bracketed) {
		address->v6.sin6_family = AF_INET6;
		address->v6.sin6_port = htons(port);
		return inet_pton(AF_INET6, text, &address->v6.sin6_addr) == 1;
	}
	address->v4.sin_family = AF_INET;
	address->v4.sin_port = htons(port);
	return inet_pton(AF_INET, text, &address->v4.sin_addr) == 1;
}

bool address_parse(struct address *address, struct slice text, struct error *error)
{
	const char *colon = text.length ? memrchr(text.data, ':', text.length) : NULL;
	size_t host_length = colon ? (size_t)(colon - text.data) : 0;
	uint64_t port;

	if (!colon || !slice_to_u64(slice_skip(text, host_length + 1), &port) ||
	    port > UINT16_MAX ||
	    !parse_host(address, slice_make(text.data, host_length), (uint16_t)port))
		return error_set(error,
				 "\"%.*s\" is not an IP address and port; write it like "
				 "0.0.0.0:8080 or [::]:8080",
				 SLICE_PRINT(text));
	return true;
}

socklen_t address_size(const struct address *address)
{
	return address->any.sa_family == AF_INET6 ? sizeof(address->v6) : sizeof(address->v4);
}

uint16_t address_port(const struct address *address)
{
	if (address->any.sa_family == AF_INET6)
		return ntohs(address->v6.sin6_port);
	return address->any.sa_family == AF_INET ? ntohs(address->v4.sin_port) : 0;
}

/* inet_ntop goes through printf, and this runs for every line of the access log. */
static struct slice format_v4(const struct in_addr *address, char *text)
{
	const uint8_t *bytes = (const uint8_t *)address;
	char *end = text;

	for (size_t i = 0; i < sizeof(*address); i++) {
		char digits[DECIMAL_MAX_DIGITS];
		struct slice number = decimal_format(digits, bytes[i]);

		end = mempcpy(end, number.data, number.length);
		*end++ = '.';
	}
	*--end = '\0';
	return slice_make(text, (size_t)(end - text));
}

struct slice address_format_host(const struct address *address, char text[ADDRESS_TEXT_BYTES])
{
	if (address->any.sa_family == AF_INET)
		return format_v4(&address->v4.sin_addr, text);
	if (address->any.sa_family == AF_INET6)
		inet_ntop(AF_INET6, &address->v6.sin6_addr, text, ADDRESS_TEXT_BYTES);
	else
		memcpy(text, "unix", sizeof("unix"));
	return slice_from_string(text);
}

struct slice address_format(const struct address *address, char text[ADDRESS_TEXT_BYTES])
{
	bool bracketed = address->any.sa_family == AF_INET6;
	char host[ADDRESS_TEXT_BYTES];

	if (!bracketed && address->any.sa_family != AF_INET)
		return address_format_host(address, text);
	(void)snprintf(text, ADDRESS_TEXT_BYTES, bracketed ? "[%.45s]:%hu" : "%.45s:%hu",
		       address_format_host(address, host).data, address_port(address));
	return slice_from_string(text);
}

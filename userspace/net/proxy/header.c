#include "net/proxy/header.h"

#include <arpa/inet.h>

#define TEXT_SIGNATURE SLICE("PROXY ")
#define BINARY_SIGNATURE SLICE("\r\n\r\n\0\r\nQUIT\n")

/* After the signature: the version and command, the family and transport, and the rest's length. */
#define COMMAND_AT 12
#define PROTOCOL_AT 13
#define LENGTH_AT 14
#define FIXED_BYTES 16

#define COMMAND_LOCAL 0x20
#define COMMAND_PROXY 0x21
#define TCP_OVER_IPV4 0x11
#define TCP_OVER_IPV6 0x21
#define LAST_FAMILY 3
#define LAST_TRANSPORT 2

static struct slice kept(const struct proxy_header *header)
{
	return slice_make(header->start, MIN(header->length, sizeof(header->start)));
}

static void take(struct proxy_header *header, struct slice *input, size_t wanted)
{
	size_t count = MIN(wanted, input->length), used = kept(header).length;

	memcpy(header->start + used, input->data, MIN(count, sizeof(header->start) - used));
	header->length += count;
	*input = slice_skip(*input, count);
}

static bool may_start_with(struct slice text, struct slice signature)
{
	return !memcmp(text.data, signature.data, MIN(text.length, signature.length));
}

static size_t host_bytes(int family)
{
	return family == AF_INET ? sizeof(struct in_addr) : sizeof(struct in6_addr);
}

static void set_client(struct address *client, int family, const void *host, uint16_t network_port)
{
	struct in6_addr bytes = { 0 };

	memcpy(&bytes, host, host_bytes(family));

	/* A balancer that listens for both families on one socket maps IPv4 into IPv6. */
	if (family == AF_INET6 && !IN6_IS_ADDR_V4MAPPED(&bytes))
		client->v6 = (struct sockaddr_in6){ .sin6_family = AF_INET6,
						    .sin6_port = network_port,
						    .sin6_addr = bytes };
	else
		client->v4 = (struct sockaddr_in){
			.sin_family = AF_INET,
			.sin_port = network_port,
			.sin_addr.s_addr = bytes.s6_addr32[family == AF_INET ? 0 : 3],
		};
}

static bool take_host(struct slice *line, int family, struct in6_addr *host)
{
	struct slice word = slice_cut(line, ' ');
	char text[INET6_ADDRSTRLEN] = "";

	if (!word.length || word.length >= sizeof(text) || memchr(word.data, '\0', word.length))
		return false;
	memcpy(text, word.data, word.length);
	return inet_pton(family, text, host) == 1;
}

static bool parse_port(struct slice word, uint64_t *port)
{
	return slice_to_u64(word, port) && *port <= UINT16_MAX;
}

/* "PROXY TCP4 192.0.2.1 198.51.100.1 56324 443\r\n" */
static bool parse_line(struct proxy_header *header)
{
	struct slice line = slice_skip(kept(header), TEXT_SIGNATURE.length);

	if (!slice_ends_with(line, SLICE("\r\n")))
		return false;
	line.length -= 2;

	struct slice protocol = slice_cut(&line, ' ');
	int family = slice_equal(protocol, SLICE("TCP4")) ? AF_INET : AF_INET6;
	struct in6_addr source, destination;
	uint64_t source_port, destination_port;

	if (slice_equal(protocol, SLICE("UNKNOWN")))
		return true;
	if ((family == AF_INET6 && !slice_equal(protocol, SLICE("TCP6"))) ||
	    !take_host(&line, family, &source) || !take_host(&line, family, &destination) ||
	    !parse_port(slice_cut(&line, ' '), &source_port) ||
	    !parse_port(line, &destination_port))
		return false;
	set_client(&header->client, family, &source, htons((uint16_t)source_port));
	return true;
}

static enum proxy_header_result read_text(struct proxy_header *header, struct slice *input)
{
	while (input->length) {
		take(header, input, 1);
		if (!may_start_with(kept(header), TEXT_SIGNATURE))
			return PROXY_HEADER_BAD;
		if (header->start[header->length - 1] == '\n')
			return parse_line(header) ? PROXY_HEADER_DONE : PROXY_HEADER_BAD;
		if (header->length == sizeof(header->start))
			return PROXY_HEADER_BAD;
	}
	return PROXY_HEADER_MORE;
}

/* Both addresses come first, then both ports. */
static bool parse_addresses(struct proxy_header *header, int family)
{
	const char *hosts = header->start + FIXED_BYTES;
	uint16_t port;

	if (header->length < FIXED_BYTES + 2 * (host_bytes(family) + sizeof(port)))
		return false;
	memcpy(&port, hosts + 2 * host_bytes(family), sizeof(port));
	set_client(&header->client, family, hosts, port);
	return true;
}

static enum proxy_header_result read_binary(struct proxy_header *header, struct slice *input)
{
	const uint8_t *bytes = (const uint8_t *)header->start;

	if (header->length < FIXED_BYTES)
		take(header, input, FIXED_BYTES - header->length);
	if (!may_start_with(kept(header), BINARY_SIGNATURE))
		return PROXY_HEADER_BAD;
	if (header->length < FIXED_BYTES)
		return PROXY_HEADER_MORE;

	size_t whole = FIXED_BYTES + (size_t)(bytes[LENGTH_AT] << 8 | bytes[LENGTH_AT + 1]);
	unsigned command = bytes[COMMAND_AT], protocol = bytes[PROTOCOL_AT];

	if (command != COMMAND_LOCAL && (command != COMMAND_PROXY || protocol >> 4 > LAST_FAMILY ||
					 (protocol & 15) > LAST_TRANSPORT))
		return PROXY_HEADER_BAD;
	take(header, input, whole - header->length);
	if (header->length < whole)
		return PROXY_HEADER_MORE;
	if (command == COMMAND_LOCAL || (protocol != TCP_OVER_IPV4 && protocol != TCP_OVER_IPV6))
		return PROXY_HEADER_DONE;
	return parse_addresses(header, protocol == TCP_OVER_IPV4 ? AF_INET : AF_INET6)
		       ? PROXY_HEADER_DONE
		       : PROXY_HEADER_BAD;
}

enum proxy_header_result proxy_header_read(struct proxy_header *header, struct slice *input)
{
	if (!input->length)
		return PROXY_HEADER_MORE;

	const char *first = header->length ? header->start : input->data;

	return *first == TEXT_SIGNATURE.data[0] ? read_text(header, input)
						: read_binary(header, input);
}

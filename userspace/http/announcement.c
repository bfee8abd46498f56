#include "http/announcement.h"

#define KEYWORD SLICE("CLIENT ")
#define DIGIT_COUNT 32
#define LINE_BYTES (KEYWORD.length + DIGIT_COUNT + 2)
#define DIGITS SLICE("0123456789abcdef")

static bool parse(struct slice line, struct address *client)
{
	struct in6_addr host = { 0 };

	if (!slice_ends_with(line, SLICE("\r\n")))
		return false;
	for (size_t i = 0; i < DIGIT_COUNT; i++) {
		const char *digit = memchr(DIGITS.data, ascii_lower(line.data[KEYWORD.length + i]),
					   DIGITS.length);

		if (!digit)
			return false;
		host.s6_addr[i / 2] = (uint8_t)(host.s6_addr[i / 2] << 4 | (digit - DIGITS.data));
	}
	if (IN6_IS_ADDR_V4MAPPED(&host))
		client->v4 = (struct sockaddr_in){ .sin_family = AF_INET,
						   .sin_addr.s_addr = host.s6_addr32[3] };
	else
		client->v6 = (struct sockaddr_in6){ .sin6_family = AF_INET6, .sin6_addr = host };
	return true;
}

enum http1_result http_take_announcements(struct stream *stream, struct address *client)
{
	for (;;) {
		struct slice input = stream_peek(stream);

		if (!input.length ||
		    !slice_starts_with(KEYWORD,
				       slice_make(input.data, MIN(input.length, KEYWORD.length))))
			return HTTP1_DONE;
		if (input.length < LINE_BYTES)
			return stream_input(stream) == STREAM_INPUT_OPEN ? HTTP1_MORE : HTTP1_DONE;
		if (!parse(slice_make(input.data, LINE_BYTES), client))
			return HTTP1_DONE;
		stream_consume(stream, LINE_BYTES);
	}
}

void http_announce(struct stream *stream, const struct address *client)
{
	struct in6_addr host = { .s6_addr[10] = 0xff, .s6_addr[11] = 0xff };
	char text[DIGIT_COUNT];

	if (client->any.sa_family == AF_INET6)
		host = client->v6.sin6_addr;
	else
		host.s6_addr32[3] = client->v4.sin_addr.s_addr;
	for (size_t i = 0; i < DIGIT_COUNT; i++)
		text[i] = DIGITS.data[host.s6_addr[i / 2] >> (i % 2 ? 0 : 4) & 15];
	stream_write(stream, KEYWORD);
	stream_write(stream, slice_make(text, sizeof(text)));
	stream_write(stream, SLICE("\r\n"));
}

void http_mark(char *start, uint64_t length)
{
	start[0] = 'R';
	for (size_t i = HTTP_MARK_BYTES; --i; length /= 10)
		start[i] = DIGITS.data[length % 10];
}

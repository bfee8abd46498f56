#include "http/announcement.h"

#define KEYWORD SLICE("CLIENT ")
#define DIGIT_COUNT 32
#define LINE_BYTES (KEYWORD.length + DIGIT_COUNT + 2)

static bool parse(struct slice line, struct address *client)
{
	struct slice digits = SLICE("0123456789abcdef");
	struct in6_addr host = { 0 };

	if (!slice_ends_with(line, SLICE("\r\n")))
		return false;
	for (size_t i = 0; i < DIGIT_COUNT; i++) {
		const char *digit = memchr(digits.data, ascii_lower(line.data[KEYWORD.length + i]),
					   digits.length);

		if (!digit)
			return false;
		host.s6_addr[i / 2] = (uint8_t)(host.s6_addr[i / 2] << 4 | (digit - digits.data));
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

#include "net/proxy/header.h"
#include "support/table.h"

#define V2 "\r\n\r\n\0\r\nQUIT\n"
#define HOSTS_V4 "\xc0\0\2\1\xc0\0\2\2"
#define HOST_V6 "\x20\1\x0d\xb8\0\0\0\0\0\0\0\0\0\0\0\1"
#define MAPPED "\0\0\0\0\0\0\0\0\0\0\xff\xff\xc0\0\2\1"
#define PORTS "\x0f\xa0\0\x50"
#define FORTY "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff "

/* Gives the client, "none", "bad" or "more". After a header, exactly "rest" must be left. */
static struct slice read_in_pieces(struct slice header_bytes, size_t piece_bytes)
{
	static char text[ADDRESS_TEXT_BYTES];
	struct slice input = ARENA_JOIN(table_arena(), header_bytes, SLICE("rest"));
	enum proxy_header_result result = PROXY_HEADER_MORE;
	struct proxy_header header = { 0 };

	while (result == PROXY_HEADER_MORE && input.length) {
		struct slice piece = slice_make(input.data, MIN(piece_bytes, input.length));

		result = proxy_header_read(&header, &piece);
		input = slice_skip(input, (size_t)(piece.data - input.data));
	}
	if (result != PROXY_HEADER_DONE)
		return result == PROXY_HEADER_BAD ? SLICE("bad") : SLICE("more");
	expect_text("what follows", input, "rest");
	return header.client.any.sa_family ? address_format(&header.client, text) : SLICE("none");
}

static void headers_read_alike_however_they_are_split(void **state)
{
	static const struct {
		struct slice header;
		const char *client;
	} rows[] = {
		{ SLICE_INIT("PROXY TCP4 192.0.2.1 192.0.2.2 4000 80\r\n"), "192.0.2.1:4000" },
		{ SLICE_INIT("PROXY TCP6 2001:db8::1 ::1 65535 0\r\n"), "[2001:db8::1]:65535" },
		{ SLICE_INIT("PROXY TCP6 ::ffff:192.0.2.1 ::1 1 2\r\n"), "192.0.2.1:1" },
		{ SLICE_INIT("PROXY UNKNOWN\r\n"), "none" },
		{ SLICE_INIT("PROXY UNKNOWN " FORTY FORTY "65535 65535\r\n"), "none" },
		{ SLICE_INIT("PROXY UNKNOWN " FORTY FORTY "65535 655350\r\n"), "bad" },
		{ SLICE_INIT("PROXY TCP4 192.0.2.1 192.0.2.2 4000 80\n"), "bad" },
		{ SLICE_INIT("PROXY TCP4 192.0.2.1 192.0.2.2 65536 80\r\n"), "bad" },
		{ SLICE_INIT("PROXY TCP4 192.0.2.1 192.0.2.2 4000\r\n"), "bad" },
		{ SLICE_INIT("PROXY TCP4 192.0.2.1 192.0.2.2 4000 80 1\r\n"), "bad" },
		{ SLICE_INIT("PROXY TCP4 192.0.2.1\0 192.0.2.2 4000 80\r\n"), "bad" },
		{ SLICE_INIT("PROXY TCP4 ::1 ::1 1 2\r\n"), "bad" },
		{ SLICE_INIT("PROXY UDP6 ::1 ::1 1 2\r\n"), "bad" },
		{ SLICE_INIT("PROXY \r\n"), "bad" },
		{ SLICE_INIT("PUT"), "bad" },
		{ SLICE_INIT("\x16\3\1"), "bad" },
		{ SLICE_INIT(V2 "\x21\x11\0\x0c" HOSTS_V4 PORTS), "192.0.2.1:4000" },
		{ SLICE_INIT(V2 "\x21\x11\0\x87" HOSTS_V4 PORTS "\4\0\x78" FORTY FORTY FORTY),
		  "192.0.2.1:4000" },
		{ SLICE_INIT(V2 "\x21\x21\0\x24" HOST_V6 MAPPED PORTS), "[2001:db8::1]:4000" },
		{ SLICE_INIT(V2 "\x21\x21\0\x24" MAPPED HOST_V6 PORTS), "192.0.2.1:4000" },
		{ SLICE_INIT(V2 "\x20\x11\0\x0c" HOSTS_V4 PORTS), "none" },
		{ SLICE_INIT(V2 "\x20\0\0\0"), "none" },
		{ SLICE_INIT(V2 "\x21\0\0\0"), "none" },
		{ SLICE_INIT(V2 "\x21\x21\0\x0c" HOSTS_V4 PORTS), "bad" },
		{ SLICE_INIT(V2 "\x11\x11\0\x0c" HOSTS_V4 PORTS), "bad" },
		{ SLICE_INIT(V2 "\x22\x11\0\x0c" HOSTS_V4 PORTS), "bad" },
		{ SLICE_INIT(V2 "\x21\x41\0\x0c" HOSTS_V4 PORTS), "bad" },
		{ SLICE_INIT(V2 "\x21\x11\1\0" HOSTS_V4 PORTS), "more" },
	};

	(void)state;
	for_each_row(row, rows)
		for (size_t piece_bytes = 1; piece_bytes < 200; piece_bytes += piece_bytes / 2 + 1)
			expect_text(row->header.data, read_in_pieces(row->header, piece_bytes),
				    row->client);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(headers_read_alike_however_they_are_split),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

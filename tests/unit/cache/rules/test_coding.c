#include "cache/rules/coding.h"
#include "support/table.h"

#define ACCEPT "Accept-Encoding: "
#define HTML "Content-Type: text/html\n"

static void test_accepted(void **state __attribute__((unused)))
{
	static const struct {
		const char *lines, *canonical;
	} rows[] = {
		{ "", "identity" },
		{ ACCEPT, "identity" },
		{ ACCEPT "deflate, gzipped", "identity" },
		{ ACCEPT "zstd,BR\n" ACCEPT "deflate, x-gzip", "gzip, br, zstd" },
		{ ACCEPT "gzip ; Q=0.001, br;q=1.000", "gzip, br" },
		{ ACCEPT "gzip;q=0.000, br", "br" },
		{ ACCEPT "gzip;q=0, *", "br, zstd" },
		{ ACCEPT "*;q=0, zstd", "zstd" },
		{ ACCEPT "gzip;q=1.1, br;q=, zstd;level=3", "identity" },
	};

	for_each_row(row, rows)
		expect_text(row->lines, coding_format(coding_accepted(table_fields(row->lines))),
			    row->canonical);
}

static void test_preferred(void **state __attribute__((unused)))
{
	static const struct {
		const char *lines, *preferred;
	} rows[] = {
		{ "", "identity" },
		{ ACCEPT "gzip, deflate", "identity" },
		{ ACCEPT "*", "identity" },
		{ ACCEPT "gzip, deflate, br, zstd", "br" },
		{ ACCEPT "zstd, gzip", "zstd" },
		{ ACCEPT "br;q=0.9, zstd, gzip;q=0.5", "zstd" },
		{ ACCEPT "br;q=0.5, deflate", "br" },
		{ ACCEPT "gzip, br;q=0.9", "identity" },
		{ ACCEPT "br;q=0.1, identity", "identity" },
		{ ACCEPT "br;q=0.1, *", "identity" },
		{ ACCEPT "br, zstd\n" ACCEPT "br;q=0", "zstd" },
	};

	for_each_row(row, rows)
		expect_text(row->lines, coding_format(coding_preferred(table_fields(row->lines))),
			    row->preferred);
}

static void test_transformations(void **state __attribute__((unused)))
{
	static const struct {
		const char *lines;
		bool compress, inflate;
	} rows[] = {
		{ "Content-Type: TEXT/css ; charset=utf-8", true, false },
		{ "Content-Type: application/json", true, false },
		{ "Content-Type: image/svg+xml", true, false },
		{ "Content-Type: application/x-mpegURL", true, false },
		{ HTML "Content-Encoding: identity", true, false },
		{ "", false, false },
		{ "Content-Type: video/mp4", false, false },
		{ "Content-Type: text/event-stream", false, false },
		{ HTML "Content-Digest: sha-256=:YQ==:", false, false },
		{ HTML "Cache-Control: no-transform", false, false },
		{ HTML "CDN-Cache-Control: no-transform", false, false },
		{ HTML "Cache-Control: no-transform\nCDN-Cache-Control: max-age=1", false, false },
		{ HTML "Content-Encoding: br", false, false },
		{ HTML "Content-Encoding: GZIP", false, true },
		{ HTML "Content-Encoding: gzip\nContent-Encoding: gzip", false, false },
		{ HTML "Content-Encoding: gzip\nCache-Control: no-transform", false, false },
	};

	for_each_row(row, rows) {
		expect_number(row->lines, coding_may_compress(table_response(200, row->lines)),
			      row->compress);
		expect_number(row->lines, coding_may_inflate(table_response(200, row->lines)),
			      row->inflate);
		assert_false(coding_may_compress(table_response(206, row->lines)));
	}
}

static void test_marks(void **state __attribute__((unused)))
{
	struct http_fields *fields = table_fields("ETag: \"a\"\nVary: Origin");

	coding_mark_compressed(fields);
	expect_text("compressed", table_format(fields),
		    "Vary: Origin\nContent-Encoding: gzip\nETag: W/\"a\"\nVary: Accept-Encoding");
	http_fields_add_named(fields, SLICE("Content-MD5"), SLICE("x"));
	coding_mark_inflated(fields);
	expect_text("inflated", table_format(fields),
		    "Vary: Origin\nETag: W/\"a\"\nVary: Accept-Encoding");
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_accepted),
		cmocka_unit_test(test_preferred),
		cmocka_unit_test(test_transformations),
		cmocka_unit_test(test_marks),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

#include "http/url.h"
#include "support/table.h"

static struct slice describe(const struct http_url *url)
{
	return arena_printf(table_arena(), "%s://%.*s%.*s", url->secure ? "https" : "http",
			    SLICE_PRINT(url->authority), SLICE_PRINT(url->target));
}

static void test_parse(void **state __attribute__((unused)))
{
	static const struct {
		const char *text, *canonical, *hostname;
		unsigned port;
	} rows[] = {
		{ "http://a.test", "http://a.test/", "a.test", 80 },
		{ "HTTPS://A.Test:443/B?C#d", "https://a.test/B?C", "a.test", 443 },
		{ "http://a.test:443?q", "http://a.test:443/?q", "a.test", 443 },
		{ "http://a.test:/", "http://a.test/", "a.test", 80 },
		{ "http://a.test:08080#x", "http://a.test:8080/", "a.test", 8080 },
		{ "http://a.test/../@x", "http://a.test/../@x", "a.test", 80 },
		{ "http://[::A]:81/", "http://[::a]:81/", "::a", 81 },
		{ "https://192.0.2.1/\xc3\xa9", "https://192.0.2.1/\xc3\xa9", "192.0.2.1", 443 },
	};

	for_each_row(row, rows) {
		struct http_url url;

		expect_number(row->text,
			      http_url_parse(&url, slice_from_string(row->text), table_arena()),
			      true);
		expect_text(row->text, describe(&url), row->canonical);
		expect_text(row->text, url.hostname, row->hostname);
		expect_number(row->text, url.port, row->port);
	}
}

static void test_parse_refuses(void **state __attribute__((unused)))
{
	static const char *const rows[] = {
		"",
		"a.test/",
		"ftp://a.test/",
		"http:/a.test",
		"http://",
		"http:///a",
		"http://:80/",
		"http://u@a.test/",
		"http://u:1@a.test/",
		"http://a.test:0/",
		"http://a.test:65536/",
		"http://a.test:8o/",
		"http://a.test/a b",
		"http://a.test/\r\n",
		"http://a.test/\x7f",
		"http://a.test\\b/",
		"http://[::1/",
		"http://[]/",
		"http://[",
		"http://[a.test]/",
		"http://[::1]x/",
		"http://::1/",
	};
	struct http_url url;

	for_each_row(row, rows)
		expect_number(*row, http_url_parse(&url, slice_from_string(*row), table_arena()),
			      false);
}

/* Most are the examples of RFC 3986, section 5.4. */
static void test_resolve(void **state __attribute__((unused)))
{
	static const struct {
		const char *reference, *result;
	} rows[] = {
		{ "g", "http://a/b/c/g" },
		{ "./g", "http://a/b/c/g" },
		{ "g/", "http://a/b/c/g/" },
		{ "/g", "http://a/g" },
		{ "//g", "http://g/" },
		{ "?y", "http://a/b/c/d;p?y" },
		{ "#s", "http://a/b/c/d;p?q" },
		{ "g?y#s", "http://a/b/c/g?y" },
		{ "", "http://a/b/c/d;p?q" },
		{ ".", "http://a/b/c/" },
		{ "..", "http://a/b/" },
		{ "../g", "http://a/b/g" },
		{ "../..", "http://a/" },
		{ "../../../../g", "http://a/g" },
		{ "/./g", "http://a/g" },
		{ "..g", "http://a/b/c/..g" },
		{ "./g/.", "http://a/b/c/g/" },
		{ "g//../h", "http://a/b/c/g/h" },
		{ "g?y/../x", "http://a/b/c/g?y/../x" },
		{ "g?at=1:2", "http://a/b/c/g?at=1:2" },
		{ "HTTPS://B:8/x/../y", "https://b:8/y" },
		{ "g:h", "" },
		{ "//u@g", "" },
		{ "a b", "" },
	};
	struct http_url base, url;

	assert_true(http_url_parse(&base, SLICE("http://a/b/c/d;p?q"), table_arena()));
	for_each_row(row, rows) {
		bool resolved = http_url_resolve(&url, &base, slice_from_string(row->reference),
						 table_arena());

		expect_text(row->reference, resolved ? describe(&url) : SLICE(""), row->result);
	}
}

static void test_hosts(void **state __attribute__((unused)))
{
	static const struct {
		const char *text, *normalised, *name;
	} rows[] = {
		{ "", "", "" },
		{ "a_b-1.test", "a_b-1.test", "a_b-1.test" },
		{ "A.Test.:8080", "a.test.:8080", "a.test" },
		{ "[2001:DB8::1]:80", "[2001:db8::1]:80", "[2001:db8::1]" },
		{ .text = "." },
		{ .text = "a..test" },
		{ .text = "a.test/b" },
		{ .text = "a.test, b.test" },
		{ .text = "%61.test" },
		{ .text = "a.test:80:80" },
		{ .text = ":80" },
	};

	for_each_row(row, rows) {
		struct slice host = slice_from_string(row->text);

		expect_number(row->text, http_host_normalise(&host, table_arena()),
			      row->name != NULL);
		if (!row->name)
			continue;
		expect_text(row->text, host, row->normalised);
		expect_text(row->text, http_host_name(host), row->name);
		expect_number(row->text, host.data == row->text,
			      !strcmp(row->text, row->normalised));
	}
}

static void test_a_full_arena_fails_cleanly(void **state __attribute__((unused)))
{
	struct http_url base, url;
	struct slice host = SLICE("A.test");
	struct arena arena;

	assert_true(http_url_parse(&base, SLICE("http://a/b"), table_arena()));
	arena_init(&arena, 0);
	assert_false(http_host_normalise(&host, &arena));
	assert_false(http_url_parse(&url, SLICE("http://a:81"), &arena));
	assert_false(http_url_resolve(&url, &base, SLICE("c"), &arena));
	arena_release(&arena);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_parse),
		cmocka_unit_test(test_parse_refuses),
		cmocka_unit_test(test_resolve),
		cmocka_unit_test(test_hosts),
		cmocka_unit_test(test_a_full_arena_fails_cleanly),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

#include "support/table.h"
#include "zone/support.h"

static void test_what_cannot_work_is_refused(void **state)
{
	static const struct {
		const char *top, *zone, *message;
	} rows[] = {
		{ "", "hosts: '*', origin: 'http://*'", "open proxy" },
		{ "", "hosts: '*', origin: 'http://a', routes: [{origin: 'http://*'}]",
		  "open proxy" },
		{ "", "hosts: a, origin: 'http://*.example.com'", "is not a URL" },
		{ "", "hosts: a, origin: {urls: 'http://*', health: /}", "no one host to probe" },
		{ "", "hosts: a, origin: 'http://*', s3: {bucket: a, access_key: b, secret_key: c}",
		  "cannot be a mirror" },
		{ "", "hosts: a, origin: {urls: 'http://a', health: up}", "not a path" },
		{ "", "hosts: a, origin: [{url: 'http://a', weight: 257}]", "256" },
		{ "", "hosts: a, origin: {urls: [{url: 'http://a', weight: 2}], balance: order}",
		  "weights need" },
		{ "", "hosts: a, origin: {urls: 'http://a', follow_redirects: '*'}", "list each" },
		{ "", "hosts: a, origin: {urls: 'http://a', follow_redirects: true}", "list the" },
		{ "", "hosts: a, origin: {urls: 'http://a', follow_redirects: 'https://b'}",
		  "not a host" },
		{ "proxy_protocol: true", "hosts: a, origin: 'http://a'", "trusted_proxies" },
	};

	(void)state;
	for_each_row(row, rows) {
		struct slice text =
			arena_printf(scratch(), "%s\nzones: {a: {%s}}\n", row->top, row->zone);
		struct error error = { "" };

		if (try_config((struct config_flags){ 0 }, text, &error) ||
		    !strstr(error.text, row->message))
			fail_msg("%s gave \"%s\"", text.data, error.text);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		ZONE_TEST(test_what_cannot_work_is_refused),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

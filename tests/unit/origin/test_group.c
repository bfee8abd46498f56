#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>

#include "origin/group.h"

#include <cmocka.h>

static struct origin_group *create(const char *url, struct origin_options options,
				   struct error *error)
{
	options.urls = &url;
	options.url_count = url != NULL;
	return origin_group_create(&options, error);
}

static void bad_options_are_named(void **state)
{
	static const struct {
		const char *url;
		struct origin_options options;
		const char *message;
	} cases[] = {
		{ NULL, { 0 }, "no origin" },
		{ "ftp://a.test", { 0 }, "ftp://a.test" },
		{ "http://a.test/?key=1", { 0 }, "not valid" },
		{ "http://a.test", { .host = "a b" }, "not a valid Host" },
		{ "http://a.test", { .name_servers = "127.0.0.1:53,dns.test" }, "dns.test" },
		{ "https://a.test", { .ca_file = "/no/such.pem" }, "/no/such.pem" },
		{ "https://a.test", { .ca_file = "/dev/null" }, "/dev/null" },
	};

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
		struct error error;

		assert_null(create(cases[i].url, cases[i].options, &error));
		assert_non_null(strstr(error.text, cases[i].message));
	}
}

static void ten_thousand_groups_share_one_tls_client(void **state)
{
	static struct origin_group *groups[10000];
	struct error error;

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(groups); i++) {
		groups[i] = create("https://a.test", (struct origin_options){ 0 }, &error);
		assert_non_null(groups[i]);
		assert_ptr_equal(groups[i]->tls, groups[0]->tls);
	}
	for (size_t i = 0; i < ARRAY_LENGTH(groups); i++)
		origin_group_drop(groups[i]);
}

static void latencies_fall_into_their_buckets(void **state)
{
	struct error error;
	struct origin_group *group =
		create("http://[::1]:81/", (struct origin_options){ 0 }, &error);
	struct origin_stats stats;

	(void)state;
	origin_note_response(&group->origins[0], 1000);
	origin_note_response(&group->origins[0], 1001);
	origin_note_response(&group->origins[0], 60000000);
	origin_group_stats(group, 0, &stats);
	assert_string_equal(stats.url, "http://[::1]:81/");
	assert_int_equal(stats.latency_buckets[0], 1);
	assert_int_equal(stats.latency_buckets[1], 1);
	assert_int_equal(stats.latency_buckets[ORIGIN_LATENCY_BUCKETS - 1], 1);
	assert_int_equal(stats.latency_sum_us, 60002001);
	origin_group_drop(group);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(bad_options_are_named),
		cmocka_unit_test(ten_thousand_groups_share_one_tls_client),
		cmocka_unit_test(latencies_fall_into_their_buckets),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

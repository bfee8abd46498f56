#include "anycast/settings.h"
#include "zone/support.h"

#define SERVICE ONE_ZONE "service_addresses: [192.0.2.1, '2001:db8::1']\n"
#define NEIGHBOR(keys) "asn: 1, prefixes: 192.0.2.0/24, neighbors: [{asn: 2, " keys "}]"

static struct slice file_with(const char *keys)
{
	return arena_printf(scratch(), SERVICE "anycast: {%s}\n", keys);
}

static void test_prefixes_default_to_the_service_addresses(void **state)
{
	const struct cidr_list *prefixes = &config_from(file_with("").data)->anycast->prefixes;
	char text[ANYCAST_PREFIX_TEXT_BYTES];

	(void)state;
	assert_int_equal(prefixes->count, 2);
	assert_string_equal(anycast_format_prefix(&prefixes->items[0], text), "192.0.2.1/32");
	assert_string_equal(anycast_format_prefix(&prefixes->items[1], text), "2001:db8::1/128");
}

static void test_mistakes_are_refused_with_their_cause(void **state)
{
	static const char *const cases[][2] = {
		{ "prefixes: 10.0.0.0/8", "10.0.0.0/8 has none of the service_addresses" },
		{ "asn: 4294967296", "not an AS number" },
		{ "neighbors: [{address: 10.0.0.1, asn: 2}]", "needs this node's \"asn\"" },
		{ "asn: 1, neighbors: [{address: 10.0.0.1, asn: 2}]", "with an IPv6 address" },
		{ NEIGHBOR("address: 10.0.0.1, password: 'a\"b'"), "no double quote" },
		{ NEIGHBOR("address: 10.0.0.1, interface: 'a\"b'"), "not an interface" },
		{ NEIGHBOR("address: 10.0.0.1, source: '::1'"), "differ in IP version" },
		{ NEIGHBOR("address: 10.0.0.1, multihop: 2, bfd: on"), "needs \"source\"" },
		{ NEIGHBOR("address: 'fe80::1'"), "needs \"interface\"" },
		{ "router_id: '::1'", "IPv4 address" },
		{ "communities: '65536:1'", "not a community" },
		{ "communities: '1:2:'", "not a community" },
		{ "communities: '1:2:3:4'", "not a community" },
		{ "communities: '7'", "not a community" },
		{ "hold_down: 2m", "longer than" },
		{ "hooks: {announce: /bin/echo up}", "absolute path" },
	};
	struct error error;

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(cases); i++)
		if (try_config((struct config_flags){ 0 }, file_with(cases[i][0]), &error) ||
		    !strstr(error.text, cases[i][1]))
			fail_msg("{%s} is not refused with '%s'", cases[i][0], cases[i][1]);
	assert_null(try_config((struct config_flags){ 0 }, SLICE(ONE_ZONE "anycast: {}"), &error));
	assert_non_null(strstr(error.text, "needs \"service_addresses\""));
}

static void test_a_change_is_noticed(void **state)
{
	const struct config_anycast *first = config_from(file_with("asn: 1").data)->anycast;

	(void)state;
	assert_true(
		anycast_settings_are_same(first, config_from(file_with("asn: 1").data)->anycast));
	assert_false(
		anycast_settings_are_same(first, config_from(file_with("asn: 2").data)->anycast));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		ZONE_TEST(test_prefixes_default_to_the_service_addresses),
		ZONE_TEST(test_mistakes_are_refused_with_their_cause),
		ZONE_TEST(test_a_change_is_noticed),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

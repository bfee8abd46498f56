#include "support/table.h"

static void test_every_known_name_is_identified(void **state __attribute__((unused)))
{
	for (unsigned id = HTTP_OTHER_FIELD + 1; id < HTTP_FIELD_ID_COUNT; id++)
		assert_int_equal(http_field_identify(http_field_name(id)), id);
	assert_int_equal(http_field_identify(SLICE("cache-CONTROL")), HTTP_CACHE_CONTROL);
	assert_int_equal(http_field_identify(SLICE("Cache-Contro1")), HTTP_OTHER_FIELD);
}

static void test_setting_replaces_every_line(void **state __attribute__((unused)))
{
	struct http_fields *fields = table_fields("Vary: a\nX-One: 1\nvary: b\nX-Two: 2");

	http_fields_set(fields, HTTP_VARY, SLICE("c"));
	http_fields_remove_named(fields, SLICE("x-one"));
	expect_text("fields", table_format(fields), "X-Two: 2\nVary: c");
}

static void test_hop_by_hop_fields_go(void **state __attribute__((unused)))
{
	struct http_fields *fields =
		table_fields("X-A: 1\nConnection: connection, x-a\nTE: trailers\nX-B: 2\n"
			     "Connection: close, X-B\nKeep-Alive: 5\nETag: \"x\"");

	http_fields_remove_hop_by_hop(fields);
	expect_text("fields", table_format(fields), "ETag: \"x\"");
	assert_false(http_fields_has(fields, HTTP_CONNECTION));
}

static void test_lists_respect_quotes(void **state __attribute__((unused)))
{
	static const char *const members[] = { "a", "b=\"x,\\\",y\"", "c" };
	struct slice rest = SLICE(" , a,b=\"x,\\\",y\" ,,c,"), member;

	for_each_row(row, members) {
		assert_true(http_list_next(&rest, &member));
		expect_text("member", member, *row);
	}
	assert_false(http_list_next(&rest, &member));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_every_known_name_is_identified),
		cmocka_unit_test(test_setting_replaces_every_line),
		cmocka_unit_test(test_hop_by_hop_fields_go),
		cmocka_unit_test(test_lists_respect_quotes),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

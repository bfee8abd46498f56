#include "support/table.h"

static void test_numbers(void **state __attribute__((unused)))
{
	static const char *const refused[] = { "", "-1", "+1", " 1", "1x", "18446744073709551616" };
	uint64_t value = 0;

	assert_true(slice_to_u64(SLICE("018446744073709551615"), &value));
	assert_true(value == UINT64_MAX);
	for_each_row(row, refused)
		expect_number(*row, slice_to_u64(slice_from_string(*row), &value), false);
}

static void test_cutting_and_trimming(void **state __attribute__((unused)))
{
	struct slice rest = SLICE(" a\t==b");

	expect_text("first", slice_trim(slice_cut(&rest, '=')), "a");
	expect_text("empty", slice_cut(&rest, '='), "");
	expect_text("last", slice_cut(&rest, '='), "b");
	expect_text("past the end", slice_cut(&rest, '='), "");
}

static void test_only_letters_have_a_case(void **state __attribute__((unused)))
{
	assert_true(slice_equal_nocase(SLICE("ETag"), SLICE("etaG")));
	assert_false(slice_equal_nocase(SLICE("a^"), SLICE("a~")));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_numbers),
		cmocka_unit_test(test_cutting_and_trimming),
		cmocka_unit_test(test_only_letters_have_a_case),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

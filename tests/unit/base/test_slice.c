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

static void test_a_cold_copy_is_exact(void **state __attribute__((unused)))
{
	static const size_t lengths[] = { 0, 1, 2047, 2048, 2049, 4096, 9999 };
	char source[10000], copy[sizeof(source)];

	for (size_t i = 0; i < sizeof(source); i++)
		source[i] = (char)(i % 251 + 1);
	for_each_row(length, lengths) {
		memset(copy, 0, sizeof(copy));
		assert_ptr_equal(slice_copy_cold(copy, slice_make(source, *length)),
				 copy + *length);
		assert_memory_equal(copy, source, *length);
		assert_int_equal(copy[*length], 0);
	}
}

static void test_a_copy_for_a_device_is_exact(void **state __attribute__((unused)))
{
	static const size_t lengths[] = { 0, 15, 2048, 2049, 4096, 9998 };
	_Alignas(16) char source[10000], copy[sizeof(source)];

	for (size_t i = 0; i < sizeof(source); i++)
		source[i] = (char)(i % 251 + 1);
	for_each_row(length, lengths) {
		memset(copy, 0, sizeof(copy));
		slice_copy_for_device(copy, slice_make(source + 1, *length));
		assert_memory_equal(copy, source + 1, *length);
		assert_int_equal(copy[*length], 0);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_numbers),
		cmocka_unit_test(test_cutting_and_trimming),
		cmocka_unit_test(test_only_letters_have_a_case),
		cmocka_unit_test(test_a_cold_copy_is_exact),
		cmocka_unit_test(test_a_copy_for_a_device_is_exact),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include "control/metrics/exposition.h"

static void expect_text(struct exposition *out, const char *expected)
{
	buffer_append(&out->text, slice_make("", 1));
	assert_string_equal(out->text.data, expected);
	exposition_release(out);
}

static void labels_are_escaped_and_large_counts_stay_exact(void **state)
{
	struct exposition out = { 0 };

	(void)state;
	exposition_family(&out, "n", "counter", "Help.");
	exposition_sample(&out, "", 123456789012345);
	exposition_add_label(&out, "disk", SLICE("a\"b\\c\nd\xff"));
	exposition_sample(&out, "ring=\"main\"", 0.5);
	expect_text(&out, "# HELP n Help.\n"
			  "# TYPE n counter\n"
			  "n 123456789012345\n"
			  "n{disk=\"a\\\"b\\\\c\\nd%FF\",ring=\"main\"} 0.5\n");
}

static uint64_t bound_us(size_t bucket)
{
	return bucket ? 2500000 : 1000;
}

static void a_histogram_is_cumulative_and_in_seconds(void **state)
{
	const struct exposition_histogram values = { (uint64_t[]){ 1, 2, 4 }, 2, bound_us,
						     12500000 };
	struct exposition out = { .name = "n" };

	(void)state;
	exposition_histogram(&out, &values);
	expect_text(&out, "n_bucket{le=\"0.001\"} 1\n"
			  "n_bucket{le=\"2.5\"} 3\n"
			  "n_bucket{le=\"+Inf\"} 7\n"
			  "n_sum 12.5\n"
			  "n_count 7\n");
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(labels_are_escaped_and_large_counts_stay_exact),
		cmocka_unit_test(a_histogram_is_cumulative_and_in_seconds),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

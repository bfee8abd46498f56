#include <setjmp.h>
#include <stdarg.h>

#include "origin/breaker.h"

#include <cmocka.h>

static void fail_times(struct breaker *breaker, int count, int64_t now_ms)
{
	for (int i = 0; i < count; i++)
		breaker_fail(breaker, 0, now_ms);
}

static void opens_on_the_fifth_failure_in_a_row(void **state)
{
	struct breaker breaker = { 0 };

	(void)state;
	fail_times(&breaker, 4, 0);
	assert_false(breaker_succeed(&breaker));
	fail_times(&breaker, 4, 0);
	assert_true(breaker_admit(&breaker, 0));
	assert_true(breaker_fail(&breaker, 0, 0));
	assert_false(breaker_admit(&breaker, 0));
}

static void admits_one_probe_after_each_growing_delay(void **state)
{
	static const int64_t probes_ms[] = { 1000, 3000, 7000, 15000, 23000, 31000 };
	struct breaker breaker = { 0 };

	(void)state;
	fail_times(&breaker, 5, 0);
	for (size_t i = 0; i < ARRAY_LENGTH(probes_ms); i++) {
		assert_false(breaker_admit(&breaker, probes_ms[i] - 1));
		assert_true(breaker_admit(&breaker, probes_ms[i]));
		assert_false(breaker_admit(&breaker, probes_ms[i]));
		assert_false(breaker_fail(&breaker, 0, probes_ms[i]));
	}
}

static void late_failures_do_not_put_off_the_probe(void **state)
{
	struct breaker breaker = { 0 };

	(void)state;
	fail_times(&breaker, 5, 0);
	fail_times(&breaker, 100, 900);
	assert_true(breaker_admit(&breaker, 1000));
}

static void a_success_closes_it_and_forgets_the_delay(void **state)
{
	struct breaker breaker = { 0 };

	(void)state;
	fail_times(&breaker, 5, 0);
	assert_true(breaker_admit(&breaker, 1000));
	assert_true(breaker_succeed(&breaker));
	assert_true(breaker_admit(&breaker, 1000));
	fail_times(&breaker, 5, 1000);
	assert_true(breaker_admit(&breaker, 2000));
}

static void a_subject_counts_once_until_the_next_success(void **state)
{
	struct breaker breaker = { 0 };

	(void)state;
	for (int round = 0; round < 2; round++) {
		for (uint64_t i = 0; i < 100; i++)
			assert_false(breaker_fail(&breaker, 1 + i % 4, 0));
		assert_true(breaker_fail(&breaker, 5, 0));
		assert_true(breaker_succeed(&breaker));
	}
}

static void doubt_five(struct breaker *breaker)
{
	for (uint64_t i = 0; i < 100; i++)
		assert_false(breaker_doubt(breaker, 1 + i % 4));
	assert_true(breaker_doubt(breaker, 5));
	assert_false(breaker_doubt(breaker, 6));
	assert_false(breaker_is_open(breaker));
}

static void slow_subjects_open_it_only_if_the_check_fails_too(void **state)
{
	struct breaker breaker = { 0 };

	(void)state;
	doubt_five(&breaker);
	assert_false(breaker_settle_doubts(&breaker, false, 0));
	doubt_five(&breaker);
	breaker_succeed(&breaker);
	assert_false(breaker_settle_doubts(&breaker, true, 0));
	doubt_five(&breaker);
	assert_true(breaker_settle_doubts(&breaker, true, 0));
	assert_false(breaker_admit(&breaker, 999));
	assert_true(breaker_admit(&breaker, 1000));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(opens_on_the_fifth_failure_in_a_row),
		cmocka_unit_test(admits_one_probe_after_each_growing_delay),
		cmocka_unit_test(late_failures_do_not_put_off_the_probe),
		cmocka_unit_test(a_success_closes_it_and_forgets_the_delay),
		cmocka_unit_test(a_subject_counts_once_until_the_next_success),
		cmocka_unit_test(slow_subjects_open_it_only_if_the_check_fails_too),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

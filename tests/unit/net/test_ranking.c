#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "net/ranking.h"

struct holder {
	size_t bytes;
	int64_t lag_ms;
};

/* A bit for each holder that must go. */
#define TAKEN(excess_bytes, ...)                              \
	taken(excess_bytes, (struct holder[]){ __VA_ARGS__ }, \
	      ARRAY_LENGTH(((struct holder[]){ __VA_ARGS__ })))

static unsigned taken(size_t excess_bytes, const struct holder *holders, size_t count)
{
	struct ranking ranking = { 0 };
	unsigned bits = 0;

	for (size_t i = 0; i < count; i++)
		ranking_add(&ranking, holders[i].bytes, holders[i].lag_ms);
	ranking_draw_border(&ranking, excess_bytes);
	for (size_t i = 0; i < count; i++)
		bits |= (unsigned)ranking_takes(&ranking, holders[i].bytes, holders[i].lag_ms) << i;
	return bits;
}

static void among_equals_the_first_go_and_no_more_than_needed(void **state)
{
	(void)state;
	assert_int_equal(TAKEN(MIB + 1, { MIB, 0 }, { MIB, 0 }, { MIB, 0 }), 0b011);
}

static void a_newcomer_outlasts_a_smaller_holder_that_has_stalled(void **state)
{
	(void)state;
	assert_int_equal(TAKEN(1, { MIB, 0 }, { 100 * KIB, 2 }), 0b10);
}

static void a_hoarder_goes_before_a_client_that_lags_a_little(void **state)
{
	(void)state;
	assert_int_equal(TAKEN(1, { 200 * KIB, 1000 }, { 10 * MIB, 0 }, { KIB, 60000 }), 0b010);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(among_equals_the_first_go_and_no_more_than_needed),
		cmocka_unit_test(a_newcomer_outlasts_a_smaller_holder_that_has_stalled),
		cmocka_unit_test(a_hoarder_goes_before_a_client_that_lags_a_little),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

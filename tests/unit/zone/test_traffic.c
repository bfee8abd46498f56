#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "zone/traffic.h"

static void sums_what_each_worker_counted(void **state)
{
	struct traffic *traffic = traffic_create(3);
	struct traffic_totals totals;

	(void)state;
	traffic_count(traffic, 0, &(struct traffic_sample){ CACHE_HIT, 200, true, 10, 1 });
	traffic_count(traffic, 2, &(struct traffic_sample){ CACHE_HIT, 206, false, 5, 2 });
	traffic_count(traffic, 2, &(struct traffic_sample){ TRAFFIC_LOCAL, 999, true, 7, 4 });
	traffic_read(traffic, &totals);
	assert_int_equal(totals.requests[CACHE_HIT], 2);
	assert_int_equal(totals.body_bytes[CACHE_HIT], 15);
	assert_int_equal(totals.requests[TRAFFIC_LOCAL], 1);
	assert_int_equal(totals.statuses[1], 2);
	assert_int_equal(totals.statuses[4], 1);
	assert_int_equal(totals.incomplete, 1);
	assert_int_equal(totals.latency_sum_us, 7);
	traffic_drop(traffic);
}

static void a_latency_on_a_bound_belongs_to_that_bucket(void **state)
{
	struct traffic *traffic = traffic_create(1);
	struct traffic_sample sample = { .status = 200 };
	struct traffic_totals totals;

	(void)state;
	for (size_t i = 0; i < TRAFFIC_LATENCY_BOUNDS; i++) {
		sample.latency_us = traffic_latency_bounds_us[i];
		traffic_count(traffic, 0, &sample);
	}
	sample.latency_us++;
	traffic_count(traffic, 0, &sample);
	traffic_read(traffic, &totals);
	for (size_t i = 0; i <= TRAFFIC_LATENCY_BOUNDS; i++)
		assert_int_equal(totals.latency_buckets[i], 1);
	traffic_drop(traffic);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(sums_what_each_worker_counted),
		cmocka_unit_test(a_latency_on_a_bound_belongs_to_that_bucket),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

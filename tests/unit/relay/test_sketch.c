#include <xxhash.h>

#include "relay/sketch.h"
#include "zone/support.h"

static uint32_t count(struct relay_sketch *sketch, uint64_t key, int64_t now_ms)
{
	return relay_sketch_count(sketch, XXH3_64bits(&key, sizeof(key)), now_ms);
}

static void test_one_hot_key_stands_out_of_many_cold_ones(void **state)
{
	static struct relay_sketch sketch;
	uint32_t hot = 0;

	(void)state;
	for (uint64_t key = 1; key <= 100000; key++) {
		assert_in_range(count(&sketch, key, 0), 0, 1);
		if (key % 500 == 0)
			hot = count(&sketch, 0, 0);
	}
	assert_in_range(hot, 150, 200);
}

static void test_a_count_halves_each_second(void **state)
{
	static struct relay_sketch sketch;

	(void)state;
	for (int i = 0; i < 80; i++)
		count(&sketch, 7, 5000);
	assert_int_equal(count(&sketch, 7, 7000), 21);
	assert_int_equal(count(&sketch, 7, 39000), 1);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_one_hot_key_stands_out_of_many_cold_ones),
		cmocka_unit_test(test_a_count_halves_each_second),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

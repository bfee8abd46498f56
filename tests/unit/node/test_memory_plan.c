#include "node/memory_plan.h"
#include "zone/support.h"

static void a_large_machine_gets_the_largest_defaults(void **state)
{
	const struct config *config = config_from(ONE_ZONE);
	struct memory_plan plan = memory_plan_make(config, 8 * GIB, 64);

	(void)state;
	assert_int_equal(plan.workers, 64);
	assert_int_equal(plan.default_store_bytes, 256 * MIB);
	assert_int_equal(plan.fill_bytes, 256 * MIB);
	assert_int_equal(plan.write_queue_bytes, 32 * MIB);
	assert_int_equal(memory_plan_hot_bytes(&plan, config, 256 * MIB), 64 * MIB);
	assert_int_equal(memory_plan_hot_bytes(&plan, config, 100 * GIB), GIB);
	assert_int_equal(memory_plan_client_bytes(&plan, config), 2 * GIB);
}

static void the_defaults_leave_room_under_any_cap(void **state)
{
	const struct config *config = config_from(ONE_ZONE);

	(void)state;
	for (uint64_t cap = 32 * MIB; cap < 64 * GIB; cap += cap / 3) {
		struct memory_plan plan = memory_plan_make(config, cap, 1024);
		uint64_t others = plan.fill_bytes + plan.socket_bytes + plan.write_queue_bytes +
				  memory_plan_client_bytes(&plan, config);
		uint64_t store = plan.default_store_bytes;

		assert_true(others + store + memory_plan_hot_bytes(&plan, config, store) <
			    cap / 3 * 2);
		assert_true(others + memory_plan_hot_bytes(&plan, config, 100 * GIB) < cap / 3 * 2);
		assert_in_range(plan.workers, 1, cap / (128 * MIB) + 1);
	}
}

static void what_is_configured_stands_and_its_stores_are_not_shared_out(void **state)
{
	const struct config *config = config_from(ONE_ZONE "stores: ram:256MiB\nworkers: 9\n"
							   "fill_memory: 1G\nhot_table_size: 2G\n");
	struct memory_plan plan = memory_plan_make(config, 320 * MIB, 2);

	(void)state;
	assert_int_equal(plan.default_store_bytes, 0);
	assert_int_equal(plan.workers, 9);
	assert_int_equal(plan.fill_bytes, GIB);
	assert_int_equal(memory_plan_hot_bytes(&plan, config, 256 * MIB), 2 * GIB);
	assert_int_equal(memory_plan_client_bytes(&plan, config), 16 * MIB);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		ZONE_TEST(a_large_machine_gets_the_largest_defaults),
		ZONE_TEST(the_defaults_leave_room_under_any_cap),
		ZONE_TEST(what_is_configured_stands_and_its_stores_are_not_shared_out),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

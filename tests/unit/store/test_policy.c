/* What stays when a disk or its index is full. */
#include "store/rig.h"

#define OBJECT_BYTES 16000
/* More than a disk of 8 MiB holds. */
#define LAP 520

static void touch_range(struct rig *rig, uint64_t first, uint64_t count)
{
	for (uint64_t number = first; number < first + count; number++) {
		struct store_key key = rig_key(number);

		store_touch(rig->store, &key);
	}
}

static void a_fresh_disk_fills_before_anything_goes(void **state)
{
	struct rig *rig = *state;

	rig_open(rig);
	rig_put_range(rig, 0, 400, OBJECT_BYTES);
	assert_int_equal(rig_count_found(rig, 0, 400), 400);
}

static void a_scan_does_not_push_out_records_that_were_hit(void **state)
{
	struct rig *rig = *state;

	rig_open(rig);
	rig_put_range(rig, 0, 200, OBJECT_BYTES);
	touch_range(rig, 0, 100);
	rig_put_range(rig, 1000, 3 * LAP, OBJECT_BYTES);
	assert_int_equal(rig_count_found(rig, 0, 100), 100);
	assert_int_equal(rig_count_found(rig, 100, 100), 0);
	assert_int_equal(rig_locate(rig, 0).ring, STORE_RING_MAIN);
	assert_int_equal(rig_status(rig, 0).rescued_records, 100);
}

static void a_key_that_returns_soon_goes_straight_to_main(void **state)
{
	struct rig *rig = *state;

	rig_open(rig);
	rig_put_range(rig, 0, LAP, OBJECT_BYTES);
	assert_int_equal(rig_count_found(rig, 0, 2), 0);
	rig_reopen(rig);
	rig_put_range(rig, 0, 1, OBJECT_BYTES);
	assert_int_equal(rig_locate(rig, 0).ring, STORE_RING_MAIN);
	rig_put_range(rig, 1000, 3 * LAP, OBJECT_BYTES);
	rig_put_range(rig, 1, 1, OBJECT_BYTES);
	assert_int_equal(rig_locate(rig, 1).ring, STORE_RING_PROBATION);
}

static void a_new_version_keeps_the_standing_of_the_old(void **state)
{
	struct rig *rig = *state;

	rig_open(rig);
	rig_put(rig, 0, 0, OBJECT_BYTES);
	touch_range(rig, 0, 1);
	rig_put_range(rig, 1000, LAP, OBJECT_BYTES);
	touch_range(rig, 0, 1);
	rig_put_range(rig, 0, 1, OBJECT_BYTES);
	assert_int_equal(rig_locate(rig, 0).ring, STORE_RING_MAIN);
	assert_int_equal(rig_locate(rig, 0).hits, 1);
}

static void hit_counts_survive_a_restart(void **state)
{
	struct rig *rig = *state;

	rig_open(rig);
	rig_put_range(rig, 0, 2, OBJECT_BYTES);
	rig_reopen(rig);
	rig_get(rig, 0);
	rig_get(rig, 0);
	rig_peek(rig, 1);
	rig_reopen(rig);
	assert_int_equal(rig_locate(rig, 0).hits, 2);
	assert_int_equal(rig_locate(rig, 1).hits, 0);
}

static void rescue_keeps_to_its_budget_when_everything_is_hit(void **state)
{
	const uint64_t count = 12 * LAP;
	struct rig *rig = *state;

	rig->disks[0].path = NULL;
	rig_open(rig);
	for (uint64_t i = 0; i < count; i++) {
		rig_put(rig, i, 0, OBJECT_BYTES);
		for (int hit = 0; hit < 3; hit++)
			touch_range(rig, i, 1);
	}
	store_flush(rig->store);
	assert_in_range(rig_status(rig, 0).rescued_records, count / 4, count * 45 / 100);
	assert_int_equal(rig_count_found(rig, count - 10, 10), 10);
}

static bool keep_even_versions(void *context, struct slice payload, uint64_t *sequence)
{
	*sequence = *(uint64_t *)context;
	return payload.data[0] % 2 == 0;
}

static void the_owner_may_refuse_a_rescue_or_raise_its_sequence(void **state)
{
	struct rig *rig = *state;
	uint64_t raised = 77;
	struct store_read read;

	rig->options.may_rescue = keep_even_versions;
	rig->options.context = &raised;
	rig_open(rig);
	rig->sequence = 1;
	rig_put(rig, 0, 2, OBJECT_BYTES);
	rig_put(rig, 1, 3, OBJECT_BYTES);
	rig->sequence = STORE_NO_SEQUENCE;
	rig_put(rig, 2, 3, OBJECT_BYTES);
	touch_range(rig, 0, 3);
	rig_put_range(rig, 1000, LAP, OBJECT_BYTES);

	assert_int_equal(rig_get(rig, 1), RIG_MISSING);
	assert_int_equal(rig_get(rig, 2), 3);
	rig_read(rig, 0, 0, &read);
	assert_int_equal(read.sequence, raised);
	assert_int_equal(store_oldest_sequence(rig->store), raised);
	store_read_close(&read);
}

static void a_damaged_record_is_not_rescued(void **state)
{
	struct rig *rig = *state;

	rig_open(rig);
	rig_put_range(rig, 0, 2, OBJECT_BYTES);
	touch_range(rig, 0, 2);
	rig_flip_byte(rig, rig_find_record(rig, 0) + 1000);
	rig_put_range(rig, 1000, LAP, OBJECT_BYTES);
	assert_int_equal(rig_status(rig, 0).checksum_errors, 1);
	assert_int_equal(rig_get(rig, 0), RIG_MISSING);
	assert_int_equal(rig_get(rig, 1), 0);
}

static void tiny_records_that_fill_the_index_push_out_the_oldest_and_are_counted(void **state)
{
	const uint64_t count = 20000;
	struct rig *rig = *state;

	rig_open(rig);
	rig_put_range(rig, 0, count, 20);

	struct store_disk_status status = rig_status(rig, 0);

	assert_true(status.laps < 1);
	assert_in_range(status.records, status.index_capacity, count / 2);
	assert_int_equal(status.index_evictions, count - status.records);
	rig_kill(rig);
	assert_int_equal(rig_count_found(rig, 0, 1000), 0);
	assert_int_equal(rig_count_found(rig, count - 1000, 1000), 1000);

	rig_put_range(rig, count, 2 * LAP, OBJECT_BYTES);
	assert_int_equal(rig_status(rig, 0).records, rig_count_found(rig, count, 2 * LAP));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		RIG_TEST(a_fresh_disk_fills_before_anything_goes),
		RIG_TEST(a_scan_does_not_push_out_records_that_were_hit),
		RIG_TEST(a_key_that_returns_soon_goes_straight_to_main),
		RIG_TEST(a_new_version_keeps_the_standing_of_the_old),
		RIG_TEST(hit_counts_survive_a_restart),
		RIG_TEST(rescue_keeps_to_its_budget_when_everything_is_hit),
		RIG_TEST(the_owner_may_refuse_a_rescue_or_raise_its_sequence),
		RIG_TEST(a_damaged_record_is_not_rescued),
		RIG_TEST(tiny_records_that_fill_the_index_push_out_the_oldest_and_are_counted),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

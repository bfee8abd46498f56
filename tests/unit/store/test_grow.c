/* Giving a store a larger size. */
#include <errno.h>

#include "store/faults.h"
#include "store/offline.h"
#include "store/rig.h"
#include "store/set/grow.h"

#define RECORDS 150
#define RECORD_BYTES (36 * KIB)

static void every_plan_is_valid_and_leaves_the_segments_in_place(void **state)
{
	static const uint64_t sizes[] = { 4 * MIB,     5 * MIB,	   64 * MIB,   700 * MIB,
					  GIB,	       100 * GIB,  2048 * GIB, 3000 * GIB,
					  16000 * GIB, 65536 * GIB };

	(void)state;
	for (size_t i = 0; i < ARRAY_LENGTH(sizes); i++) {
		for (size_t j = i + 1; j < ARRAY_LENGTH(sizes); j++) {
			struct superblock old = superblock_plan(sizes[i], sizes[i] / (32 * KIB));
			uint64_t limit = (uint64_t)old.unit_bytes << 35;
			uint64_t size = MIN(sizes[j], limit);
			uint64_t index_bytes = superblock_plan(size, size / (32 * KIB)).index_bytes;
			struct superblock plan;

			assert_int_equal(grow_plan(&old, sizes[j], index_bytes, &plan),
					 sizes[i] < limit);
			if (sizes[i] == limit)
				continue;

			uint64_t start = superblock_layout(&plan).data_offset;

			assert_true(superblock_is_valid(&plan));
			assert_int_equal(plan.size_bytes, size);
			assert_int_equal((start - superblock_layout(&old).data_offset) %
						 old.segment_bytes,
					 0);
			assert_in_range(plan.index_bytes, index_bytes,
					index_bytes + old.segment_bytes);
			assert_true(start + (plan.segment_count + 1) * plan.segment_bytes > size);
		}
	}
}

static void fill_and_drop_the_first(struct rig *rig)
{
	struct store_key key = rig_key(0);

	rig_open(rig);
	rig_put_range(rig, 0, RECORDS, RECORD_BYTES);
	store_forget(rig->store, &key);
	rig_put(rig, 1, 5, 100);
	assert_int_equal(rig_get(rig, 2), 0);
	store_flush(rig->store);
}

static void expect_all(struct rig *rig)
{
	assert_int_equal(rig_peek(rig, 0), RIG_MISSING);
	assert_int_equal(rig_peek(rig, 1), 5);
	assert_int_equal(rig_count_found(rig, 0, RECORDS), RECORDS - 1);
}

static void ignore_progress(uint64_t done_bytes, uint64_t total_bytes)
{
	(void)done_bytes, (void)total_bytes;
}

static void a_store_keeps_its_records_and_hits_and_uses_the_new_space(void **state)
{
	struct rig *rig = *state;
	struct store_report report;

	fill_and_drop_the_first(rig);

	uint64_t capacity = rig_status(rig, 0).index_capacity;

	rig->disks[0].size_bytes = 24 * MIB;
	rig_reload(rig);
	assert_int_equal(store_capacity_bytes(rig->store), 24 * MIB);
	assert_true(rig_status(rig, 0).index_capacity > 2 * capacity);
	assert_int_equal(rig_locate(rig, 2).hits, 1);
	expect_all(rig);
	rig_put_range(rig, RECORDS, 2 * RECORDS, RECORD_BYTES);
	rig_kill(rig);
	expect_all(rig);
	assert_int_equal(rig_count_found(rig, RECORDS, 2 * RECORDS), 2 * RECORDS);
	rig_close(rig);
	assert_true(store_verify(rig->paths[0], ignore_progress, &report, &rig->error));
	assert_int_equal(report.damaged_records + report.damaged_summaries, 0);
}

static void the_new_index_may_cover_all_the_old_segments(void **state)
{
	struct rig *rig = *state;

	fill_and_drop_the_first(rig);
	rig->disks[0].size_bytes = 64 * MIB;
	rig->disks[0].average_record_bytes = 128;
	rig_reopen(rig);
	assert_true(rig_status(rig, 0).index_bytes > 4 * MIB);
	expect_all(rig);
	/* It now is what the options ask for, so the flag has nothing to erase. */
	rig->options.overwrite = true;
	rig_reopen(rig);
	expect_all(rig);
}

static void a_record_that_is_damaged_stays_so_when_it_moves(void **state)
{
	struct rig *rig = *state;

	fill_and_drop_the_first(rig);
	rig_put_range(rig, RECORDS, 10, RECORD_BYTES);
	rig_close(rig);
	rig_flip_byte(rig, rig_find_record(rig, 3) + 1000);
	rig->disks[0].size_bytes = 24 * MIB;
	rig_open(rig);
	assert_int_equal(rig_get(rig, 3), RIG_MISSING);
	assert_int_equal(rig_get(rig, 4), 0);
}

static void a_size_that_cannot_be_had_leaves_the_store_as_it_is(void **state)
{
	struct rig *rig = *state;

	fill_and_drop_the_first(rig);
	rig->disks[0].size_bytes = FORMAT_MAX_DISK_BYTES + 1;
	rig_reopen(rig);
	assert_int_equal(store_capacity_bytes(rig->store), 8 * MIB);
	expect_all(rig);
}

static int writes_left;

static int write_until_the_crash(struct device *device, const void *bytes, size_t size,
				 uint64_t offset)
{
	return writes_left-- > 0 ? faults_io.write(device, bytes, size, offset) : -EIO;
}

static void a_crash_at_any_write_leaves_the_store_whole_or_empty(void **state)
{
	struct rig *rig = *state;
	struct device_io crashing = faults_io;
	unsigned whole = 0, empty = 0;

	fill_and_drop_the_first(rig);
	rig_close(rig);

	struct blob *image = rig_load_file(rig->paths[0]);

	crashing.write = write_until_the_crash;
	rig->options.state_directory = NULL;
	rig->disks[0].size_bytes = 24 * MIB;
	for (int writes = 0; writes_left <= 0; writes++) {
		rig_save_file(rig->paths[0], image->data, image->size);
		writes_left = writes;
		rig->options.io = &crashing;
		rig_open(rig);
		rig_close(rig);
		rig->options.io = &faults_io;
		rig_open(rig);
		assert_int_equal(store_capacity_bytes(rig->store), 24 * MIB);
		if (rig_status(rig, 0).records)
			expect_all(rig);
		++*(rig_status(rig, 0).records ? &whole : &empty);
		rig_close(rig);
	}
	assert_true(whole >= 3 && empty <= 5);
	blob_drop(image);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(every_plan_is_valid_and_leaves_the_segments_in_place),
		RIG_TEST(a_store_keeps_its_records_and_hits_and_uses_the_new_space),
		RIG_TEST(the_new_index_may_cover_all_the_old_segments),
		RIG_TEST(a_record_that_is_damaged_stays_so_when_it_moves),
		RIG_TEST(a_size_that_cannot_be_had_leaves_the_store_as_it_is),
		RIG_TEST(a_crash_at_any_write_leaves_the_store_whole_or_empty),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

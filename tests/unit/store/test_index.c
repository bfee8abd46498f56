#include "store/index.h"
#include "store/rig.h"

#define RECORDS 30000

static struct key_prefix prefix(uint64_t number)
{
	struct store_key key = rig_key(number);

	return key_prefix_of(&key);
}

static uint64_t rank_by_offset(void *context, uint64_t offset)
{
	(void)context;
	return offset;
}

/* Numbered records lie at the very end of the largest disk, which leaves the shortest tags. */
static uint64_t offset_of(uint64_t number)
{
	return FORMAT_MAX_DISK_BYTES - 4 * GIB + number * 2048;
}

static bool insert(struct index *index, uint64_t number, size_t payload_bytes)
{
	return index_insert(index, prefix(number),
			    index_entry_make(offset_of(number), payload_bytes, 0), rank_by_offset,
			    NULL);
}

static bool holds(struct index *index, uint64_t number)
{
	struct index_entry entry;

	return index_find(index, prefix(number), false, &entry) &&
	       entry.offset == offset_of(number);
}

static int setup(void **state)
{
	static struct index index;
	struct superblock plan = superblock_plan(FORMAT_MAX_DISK_BYTES, RECORDS);

	index = (struct index){ 0 };
	*state = &index;
	return !index_init(&index, &plan);
}

static int teardown(void **state)
{
	index_release(*state);
	return 0;
}

static void holds_its_capacity_in_under_eleven_bytes_a_record(void **state)
{
	struct index *index = *state;
	uint64_t found = 0;

	for (uint64_t i = 0; i < RECORDS; i++)
		assert_true(insert(index, i, 100));
	for (uint64_t i = 0; i < RECORDS; i++)
		found += holds(index, i);
	assert_in_range(found, RECORDS - 5, RECORDS);
	assert_true(index->bytes < 11 * RECORDS);
}

static void full_it_mistakes_so_few_keys_that_sixty_disks_stay_under_a_thousandth(void **state)
{
	const uint64_t lookups = 300000;
	struct index *index = *state;
	struct index_entry entry;
	uint64_t mistakes = 0;

	for (uint64_t i = 0; i < RECORDS; i++)
		insert(index, i, 100);
	for (uint64_t i = 0; i < lookups; i++)
		mistakes += index_find(index, prefix(RECORDS + i), false, &entry);
	assert_true(mistakes * 60 <= lookups / 1000);
}

static void overfilled_it_drops_the_oldest_without_a_hit(void **state)
{
	struct index *index = *state;
	struct index_entry entry;
	uint64_t dropped = 0;
	uint64_t newest = 0;

	insert(index, 0, 100);
	insert(index, 1, 100);
	assert_true(index_find(index, prefix(0), true, &entry));
	for (uint64_t i = 2; i < 3 * RECORDS; i++)
		dropped += !insert(index, i, 100);
	for (uint64_t i = 0; i < RECORDS / 2; i++)
		newest += holds(index, 3 * RECORDS - 1 - i);
	assert_true(holds(index, 0));
	assert_false(holds(index, 1));
	assert_in_range(newest, RECORDS / 2 - 5, RECORDS / 2);
	assert_int_equal(index->records, 3 * RECORDS - dropped);
}

static void sizes_never_reach_past_a_record_and_are_exact_for_small_ones_and_chunks(void **state)
{
	struct index *index = *state;
	struct index_entry entry;

	for (size_t bytes = 0; bytes <= 2 * MIB; bytes += KIB) {
		uint32_t pages = index_entry_make(offset_of(0), bytes, 0).pages;

		insert(index, 0, bytes);
		assert_true(index_remove(index, prefix(0), &entry));
		assert_in_range(entry.pages, pages * 3 / 4, pages);
		if (bytes <= 192 * KIB || (bytes & (bytes - 1)) == 0)
			assert_int_equal(entry.pages, pages);
	}
}

static void a_ghost_is_no_record_is_taken_once_and_expires(void **state)
{
	struct index *index = *state;

	for (uint64_t i = 0; i < 2; i++) {
		insert(index, i, 100);
		assert_false(index_make_ghost(index, prefix(i), offset_of(7), 50));
		assert_true(index_make_ghost(index, prefix(i), offset_of(i), 50));
		assert_false(holds(index, i));
	}
	assert_int_equal(index->records, 0);
	assert_true(index_take_ghost(index, prefix(0), 60, 10));
	assert_false(index_take_ghost(index, prefix(0), 60, 10));
	assert_false(index_take_ghost(index, prefix(1), 61, 10));
}

int main(void)
{
#define TEST(test) cmocka_unit_test_setup_teardown(test, setup, teardown)
	const struct CMUnitTest tests[] = {
		TEST(holds_its_capacity_in_under_eleven_bytes_a_record),
		TEST(full_it_mistakes_so_few_keys_that_sixty_disks_stay_under_a_thousandth),
		TEST(overfilled_it_drops_the_oldest_without_a_hit),
		TEST(sizes_never_reach_past_a_record_and_are_exact_for_small_ones_and_chunks),
		TEST(a_ghost_is_no_record_is_taken_once_and_expires),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

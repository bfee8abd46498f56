/* Sectors that cannot be read. */
#include "store/faults.h"
#include "store/internal.h"
#include "store/offline.h"
#include "store/rig.h"

#define RECORD_BYTES (40 * KIB)

static uint64_t row_offset(uint32_t segment)
{
	return FORMAT_LABEL_BYTES + segment * sizeof(struct segment_row);
}

static void one_place_counts_once_however_often_it_fails(void **state)
{
	struct rig *rig = *state;

	rig_open(rig);
	rig_put_range(rig, 0, 50, RECORD_BYTES);

	uint64_t offset = rig_find_record(rig, 20);
	char bytes[100];

	faults_spoil(rig->paths[0], offset + 5000);
	for (uint64_t i = 0; i < 30; i++)
		assert_false(disk_read(rig->store->disks[0], bytes, sizeof(bytes),
				       align_down(offset + 5000, 512), DEVICE_READ_CACHED));
	assert_int_equal(rig_status(rig, 0).errors, 30);
	assert_int_equal(rig_count_found(rig, 0, 50), 49);
	assert_int_equal(rig_status(rig, 0).state, STORE_DISK_ACTIVE);
}

static void a_disk_with_ever_more_bad_sectors_is_taken_out(void **state)
{
	struct rig *rig = *state;

	rig_open(rig);
	rig_put_range(rig, 0, 50, RECORD_BYTES);
	for (uint64_t i = 0; i < HEALTH_MAX_ERRORS; i++) {
		assert_int_equal(rig_status(rig, 0).state, STORE_DISK_ACTIVE);
		faults_spoil(rig->paths[0], rig_find_record(rig, 5 * i));
		assert_int_equal(rig_get(rig, 5 * i), RIG_MISSING);
	}
	assert_int_equal(rig_status(rig, 0).state, STORE_DISK_FAILED);
}

static void a_bad_sector_costs_a_replay_one_record(void **state)
{
	struct rig *rig = *state;

	rig_open(rig);
	rig_put_range(rig, 0, 5, RECORD_BYTES);
	faults_spoil(rig->paths[0], rig_find_record(rig, 2) + 5000);
	rig_kill(rig);
	assert_int_equal(rig_count_found(rig, 0, 5), 4);
	assert_int_equal(rig_status(rig, 0).state, STORE_DISK_ACTIVE);
}

static void a_bad_sector_in_the_label_or_a_checkpoint_costs_nothing(void **state)
{
	struct rig *rig = *state;

	rig_open(rig);
	rig_put_range(rig, 0, 50, RECORD_BYTES);

	struct layout layout = rig->store->disks[0]->layout;
	const uint64_t places[] = { 0, 8 * KIB, FORMAT_SECOND_COPY_OFFSET,
				    layout.checkpoint_offset[1] + FORMAT_PAGE_BYTES,
				    layout.checkpoint_offset[0] };

	for (size_t i = 0; i < ARRAY_LENGTH(places); i++) {
		rig_close(rig);
		faults_spoil(rig->paths[0], places[i]);
		rig_open(rig);
		assert_int_equal(rig_count_found(rig, 0, 50), 50);
	}
}

static void the_rows_in_a_bad_sector_are_rebuilt_and_written_again(void **state)
{
	struct rig *rig = *state;

	rig_open(rig);
	rig_put_range(rig, 0, 120, RECORD_BYTES);
	for (uint32_t segment = 0; segment < 32; segment += 8) {
		rig_close(rig);
		faults_spoil(rig->paths[0], row_offset(segment));
		rig_open(rig);
		assert_true(rig_status(rig, 0).errors > 0);
		assert_int_equal(rig_count_found(rig, 0, 120), 120);
		rig_reopen(rig);
		assert_int_equal(rig_status(rig, 0).errors, 0);
		assert_int_equal(rig_count_found(rig, 0, 120), 120);
	}
}

#define KEYS 400

/* Both rings turn, and records are rescued, replaced and dropped. */
static void churn(struct rig *rig, int64_t versions[KEYS], uint64_t *seed)
{
	static int64_t clock;

	for (unsigned step = 0; step < 1500; step++) {
		uint64_t number = rig_random(seed) % KEYS;
		struct store_key key = rig_key(number);

		(void)rig_get(rig, rig_random(seed) % (KEYS / 4));
		versions[number] = ++clock;
		if (step % 10)
			rig_put(rig, number, clock, 100 + rig_random(seed) % RECORD_BYTES);
		else
			store_forget(rig->store, &key);
		if (step % 20 == 0)
			store_flush(rig->store);
	}
	store_flush(rig->store);
}

static uint64_t count_current(struct rig *rig, const int64_t versions[KEYS])
{
	uint64_t count = 0;

	for (uint64_t i = 0; i < KEYS; i++) {
		int64_t found = rig_peek(rig, i);

		assert_true(found == RIG_MISSING || found == versions[i]);
		count += found != RIG_MISSING;
	}
	return count;
}

static uint64_t forget_outdated(struct rig *rig, const int64_t versions[KEYS])
{
	uint64_t count = 0;

	for (uint64_t i = 0; i < KEYS; i++) {
		struct store_key key = rig_key(i);
		int64_t found = rig_peek(rig, i);

		if (found != RIG_MISSING && found != versions[i]) {
			store_forget(rig->store, &key);
			count++;
		}
	}
	return count;
}

static uint64_t used_segments(struct rig *rig)
{
	struct store_disk_status status = rig_status(rig, 0);

	return status.used_bytes / status.segment_bytes;
}

static void on_a_wrapped_disk_that_costs_a_segment_at_most_and_revives_nothing(void **state)
{
	struct rig *rig = *state;
	int64_t versions[KEYS] = { 0 };
	uint64_t seed = 1;

	rig_open(rig);
	for (uint32_t round = 0; round < 8; round++) {
		churn(rig, versions, &seed);
		rig_reopen(rig);

		uint64_t before = used_segments(rig);
		struct layout layout = rig->store->disks[0]->layout;

		rig_close(rig);
		faults_spoil(rig->paths[0], row_offset(round % 4 * 8));
		rig_open(rig);
		assert_true(used_segments(rig) + 1 >= before);
		assert_true(count_current(rig, versions) > KEYS / 4);

		/* Without any checkpoint, only a segment that was in doubt can revive records. */
		rig_close(rig);
		rig_flip_byte(rig, layout.checkpoint_offset[0]);
		rig_flip_byte(rig, layout.checkpoint_offset[1]);
		rig_open(rig);
		assert_true(forget_outdated(rig, versions) <= KEYS / 20);
		assert_true(count_current(rig, versions) > KEYS / 4);
	}
}

static void what_a_store_held_before_it_was_emptied_is_not_salvaged(void **state)
{
	struct rig *rig = *state;

	rig_open(rig);
	rig_put_range(rig, 0, 120, RECORD_BYTES);
	rig_close(rig);
	assert_true(store_renew(rig->paths[0], &rig->error));
	rig_open(rig);
	rig_put_range(rig, 200, 15, RECORD_BYTES);
	rig_close(rig);
	faults_spoil(rig->paths[0], row_offset(0));
	rig_open(rig);
	assert_int_equal(rig_count_found(rig, 0, 120), 0);
	assert_int_equal(rig_count_found(rig, 200, 15), 15);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		RIG_TEST(one_place_counts_once_however_often_it_fails),
		RIG_TEST(a_disk_with_ever_more_bad_sectors_is_taken_out),
		RIG_TEST(a_bad_sector_costs_a_replay_one_record),
		RIG_TEST(a_bad_sector_in_the_label_or_a_checkpoint_costs_nothing),
		RIG_TEST(the_rows_in_a_bad_sector_are_rebuilt_and_written_again),
		RIG_TEST(on_a_wrapped_disk_that_costs_a_segment_at_most_and_revives_nothing),
		RIG_TEST(what_a_store_held_before_it_was_emptied_is_not_salvaged),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

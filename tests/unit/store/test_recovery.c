/* Starting again after a kill, with chosen parts of the disk damaged. */
#include <unistd.h>

#include "store/rig.h"

#define OBJECT_BYTES 10000

static struct layout layout_of(const struct rig *rig)
{
	struct superblock superblock = rig_superblock(rig);

	return superblock_layout(&superblock);
}

static void records_are_synced_unasked(void **state)
{
	struct rig *rig = *state;

	rig_open(rig);
	rig_put(rig, 1, 0, 100);
	while (rig_status(rig, 0).unsynced_records)
		usleep(5000);
	rig_kill(rig);
	assert_int_equal(rig_get(rig, 1), 0);
}

static void a_start_reads_the_checkpoint_and_the_tail_but_not_the_rest(void **state)
{
	struct rig *rig = *state;

	rig->disks[0].size_bytes = 16 * MIB;
	rig_open(rig);
	rig_put_range(rig, 0, 1000, OBJECT_BYTES);
	rig_reopen(rig);
	assert_true(rig_status(rig, 0).reads <= 5);
	rig_put_range(rig, 1000, 300, OBJECT_BYTES);
	rig_kill(rig);
	assert_true(rig_status(rig, 0).read_bytes < 512 * KIB);
	assert_int_equal(rig_count_found(rig, 0, 1300), 1300);
}

static void restarts_go_on_in_the_open_segment(void **state)
{
	struct rig *rig = *state;

	rig_open(rig);
	for (uint64_t i = 0; i < 5; i++) {
		rig_put_range(rig, i, 1, 100);
		rig_kill(rig);
	}
	assert_int_equal(rig_status(rig, 0).ring_segments[STORE_RING_PROBATION], 1);
	assert_int_equal(rig_count_found(rig, 0, 5), 5);
}

static void damaged_checkpoints_lose_nothing(void **state)
{
	struct rig *rig = *state;
	struct store_key forgotten = rig_key(0);

	/* Bits 0 and 1 choose slots; bit 2 chooses their contents instead of their headers. */
	for (unsigned damage = 1; damage < 8; damage++) {
		(void)unlink(rig->paths[0]);
		rig_open(rig);
		rig_put_range(rig, 0, 100, OBJECT_BYTES);
		rig_reopen(rig);
		rig_put_range(rig, 100, 100, OBJECT_BYTES);
		rig_put(rig, 1, 5, 100);
		store_forget(rig->store, &forgotten);
		rig_close(rig);
		for (unsigned slot = 0; slot < 2; slot++)
			if (damage & 1U << slot)
				rig_flip_byte(rig, layout_of(rig).checkpoint_offset[slot] +
							   (damage & 4 ? 5000 : 8));
		rig_open(rig);
		assert_int_equal(rig_status(rig, 0).records, 199);
		assert_int_equal(rig_count_found(rig, 1, 199), 199);
		assert_int_equal(rig_get(rig, 1), 5);
		rig_close(rig);
	}
}

static void a_damaged_summary_loses_nothing(void **state)
{
	struct rig *rig = *state;

	rig_open(rig);
	rig_put_range(rig, 0, 100, OBJECT_BYTES);
	rig_flip_byte(rig, layout_of(rig).data_offset + rig_superblock(rig).segment_bytes -
				   FORMAT_PAGE_BYTES);
	rig_kill(rig);
	assert_int_equal(rig_count_found(rig, 0, 100), 100);
	rig_put_range(rig, 1000, 1000, OBJECT_BYTES);
	assert_int_equal(rig_status(rig, 0).records, rig_count_found(rig, 1000, 1000));
}

static void the_summary_of_a_segment_that_was_not_synced_is_not_believed(void **state)
{
	struct rig *rig = *state;

	rig_open(rig);
	rig_put(rig, 1, 1, 100);
	store_flush(rig->store);
	rig_put(rig, 1, 2, 100);
	rig_put_range(rig, 2, 50, OBJECT_BYTES);

	struct blob *image = rig_load_file(rig->paths[0]);
	struct segment_row *row = (struct segment_row *)(image->data + layout_of(rig).table_offset);

	/* The power was cut before the second version had landed, but after the summary had. */
	row->state = SEGMENT_SEALED;
	row->checksum = segment_row_checksum(row, rig_superblock(rig).identity, 0);
	memset(image->data + layout_of(rig).data_offset + FORMAT_PAGE_BYTES, 0, 512);
	rig_close(rig);
	rig_save_file(rig->paths[0], image->data, image->size);
	blob_drop(image);
	rig_open(rig);
	assert_int_equal(rig_get(rig, 1), 1);
}

static void a_damaged_row_loses_only_its_segment(void **state)
{
	struct rig *rig = *state;

	rig_open(rig);
	rig_put_range(rig, 0, 100, OBJECT_BYTES);
	rig_close(rig);
	rig_flip_byte(rig, layout_of(rig).table_offset + 3);
	rig_open(rig);
	assert_in_range(rig_status(rig, 0).records, 70, 99);
	assert_int_equal(rig_count_found(rig, 0, 100), rig_status(rig, 0).records);
}

/* The forger knows the format and the place, and has seen a record of the segment's last lap. */
static void a_payload_cannot_pose_as_a_record(void **state)
{
	const size_t skipped = 128 - sizeof(struct record_header);
	struct rig *rig = *state;

	rig_open(rig);
	rig_put_range(rig, 0, 1, 100);

	struct blob *image = rig_load_file(rig->paths[0]);
	struct blob *carrier = rig_payload(1, 0, 1000);
	struct record_header *forged = (struct record_header *)(carrier->data + skipped);
	uint64_t offset = rig_find_record(rig, 0);

	memcpy(forged, image->data + offset, record_bytes(100));
	blob_drop(image);
	forged->key = rig_key(666);
	forged->checksum = record_checksum(forged, offset + 128);
	rig_close(rig);
	assert_return_code(unlink(rig->paths[0]), 0);
	rig_open(rig);
	rig_offer(rig, 1, carrier);
	rig_put_range(rig, 2, 1, 100);
	assert_int_equal(rig_find_record(rig, 666), offset + 128);

	/* With the carrier's header gone, a replay has to search through its payload. */
	rig_flip_byte(rig, offset);
	rig_kill(rig);
	assert_int_equal(rig_status(rig, 0).records, 1);
	assert_int_equal(rig_get(rig, 2), 0);
}

static void checkpoints_come_with_the_bytes_written_and_cost_little(void **state)
{
	struct rig *rig = *state;

	rig->disks[0].size_bytes = 128 * MIB;
	rig_open(rig);
	for (uint64_t i = 0; i < 7; i++)
		rig_put_range(rig, i * 100, 100, 128 * KIB);
	assert_in_range(rig_status(rig, 0).checkpoints, 1, 2);
}

static bool replace_during_the_rescue(void *context, struct slice payload, uint64_t *sequence)
{
	struct rig *rig = context;
	struct store_record record = { .key = rig_key(0), .sequence = *sequence };

	if (rig_check(0, payload) == 2)
		return false;
	record.blob = rig_payload(0, 2, 100);
	record.payload = slice_make(record.blob->data, record.blob->size);
	(void)store_put(rig->store, &record);
	blob_drop(record.blob);
	return true;
}

/* Leaves version 1 of key 0 to be rescued into the main ring by a lap of other records. */
static void rescue_first_version(struct rig *rig)
{
	struct store_key key = rig_key(0);

	rig_open(rig);
	rig->sequence = 1;
	rig_put(rig, 0, 1, OBJECT_BYTES);
	store_flush(rig->store);
	store_touch(rig->store, &key);
	rig->sequence = STORE_NO_SEQUENCE;
	rig_put_range(rig, 1, 1000, OBJECT_BYTES);
}

static void what_replaces_a_record_during_its_rescue_follows_it_into_main(void **state)
{
	struct rig *rig = *state;

	rig->options.may_rescue = replace_during_the_rescue;
	rig->options.context = rig;
	rescue_first_version(rig);
	rig_put_range(rig, 10000, 1000, OBJECT_BYTES);
	rig_close(rig);
	for (size_t slot = 0; slot < 2; slot++)
		rig_flip_byte(rig, layout_of(rig).checkpoint_offset[slot]);
	rig_open(rig);
	assert_int_equal(rig_peek(rig, 0), 2);
}

/* A passing read error drops the old version from the index, and leaves it in the log. */
static void a_record_stays_cancelled_when_what_cancelled_it_is_reclaimed(void **state)
{
	struct rig *rig = *state;

	rescue_first_version(rig);

	uint64_t offset = rig_find_record(rig, 0) + OBJECT_BYTES / 2;

	rig_flip_byte(rig, offset);
	assert_int_equal(rig_peek(rig, 0), RIG_MISSING);
	rig_flip_byte(rig, offset);
	rig_put(rig, 0, 2, OBJECT_BYTES);
	rig_put_range(rig, 10000, 1000, OBJECT_BYTES);
	rig_kill(rig);
	assert_int_equal(rig_peek(rig, 0), RIG_MISSING);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		RIG_TEST(records_are_synced_unasked),
		RIG_TEST(a_start_reads_the_checkpoint_and_the_tail_but_not_the_rest),
		RIG_TEST(restarts_go_on_in_the_open_segment),
		RIG_TEST(damaged_checkpoints_lose_nothing),
		RIG_TEST(a_damaged_summary_loses_nothing),
		RIG_TEST(the_summary_of_a_segment_that_was_not_synced_is_not_believed),
		RIG_TEST(a_damaged_row_loses_only_its_segment),
		RIG_TEST(a_payload_cannot_pose_as_a_record),
		RIG_TEST(what_replaces_a_record_during_its_rescue_follows_it_into_main),
		RIG_TEST(a_record_stays_cancelled_when_what_cancelled_it_is_reclaimed),
		RIG_TEST(checkpoints_come_with_the_bytes_written_and_cost_little),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

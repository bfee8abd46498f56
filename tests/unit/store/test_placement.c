/* Which disk a record goes to. Most of these only ask, so that the disks can be large and sparse.
 */
#include "store/faults.h"
#include "store/internal.h"
#include "store/rig.h"

#define SEGMENT_BYTES (34 * MIB)
#define CHUNK_BYTES (2 * MIB)
#define HEAD_BYTES 400
#define DISKS 6

static const uint64_t sizes[DISKS] = { 4 * GIB, 4 * GIB, 4 * GIB, 8 * GIB, 8 * GIB, 20 * GIB };
static uint64_t given[DISKS];

static void open_unequal_disks(struct rig *rig)
{
	rig_describe_disks(rig, DISKS, 0);
	for (size_t i = 0; i < DISKS; i++)
		rig->disks[i] = (struct store_disk_options){ .size_bytes = sizes[i],
							     .tier = STORE_TIER_HDD,
							     .average_record_bytes = MIB };
	rig_open(rig);
	memset(given, 0, sizeof(given));
}

static size_t place(struct rig *rig, struct store_placement placement, size_t bytes)
{
	struct blob blob = { .size = bytes };
	struct store_record record = { .placement = placement,
				       .blob = &blob,
				       .payload.length = bytes };
	const struct store_disk *disk = placement_choose(rig->store, &record, NULL);
	size_t number = 0;

	while (rig->store->disks[number] != disk)
		number++;
	given[number] += bytes;
	return number;
}

static struct store_placement object_in(uint64_t folder, uint64_t bytes)
{
	static uint64_t seed;

	return (struct store_placement){ STORE_TIER_HDD, folder, rig_random(&seed), bytes };
}

/* Expects all of it on one disk. */
static size_t place_whole(struct rig *rig, struct store_placement object, uint64_t bytes)
{
	size_t disk = place(rig, object, HEAD_BYTES);

	for (uint64_t done = 0; done < bytes; done += CHUNK_BYTES)
		assert_int_equal(place(rig, object, MIN(bytes - done, CHUNK_BYTES)), disk);
	return disk;
}

static void expect_shares_by_size(void)
{
	uint64_t total = 0, size = 0;

	for (size_t i = 0; i < DISKS; i++) {
		total += given[i];
		size += sizes[i];
	}
	for (size_t i = 0; i < DISKS; i++) {
		uint64_t share = total / (size / GIB) * (sizes[i] / GIB);

		assert_in_range(given[i], share * 85 / 100, share * 110 / 100);
	}
}

static void one_flat_folder_uses_every_disk(void **state)
{
	open_unequal_disks(*state);
	for (size_t i = 0; i < 600000; i++)
		place(*state, (struct store_placement){ .affinity = 1 }, 60 * KIB);
	expect_shares_by_size();
}

static void many_small_folders_use_every_disk_and_each_stays_whole(void **state)
{
	open_unequal_disks(*state);
	for (uint64_t folder = 0; folder < 20000; folder++) {
		uint64_t bytes = folder % 2 ? 100 * KIB : MIB;
		size_t disk = place_whole(*state, object_in(folder, bytes), bytes);

		assert_int_equal(place_whole(*state, object_in(folder, bytes), bytes), disk);
	}
	expect_shares_by_size();
}

static void films_filled_side_by_side_use_every_disk_in_long_runs(void **state)
{
	open_unequal_disks(*state);
	for (size_t count = 1; count <= 16; count *= 16) {
		struct store_placement films[16];
		size_t disks[16];

		memset(given, 0, sizeof(given));
		for (size_t i = 0; i < count; i++) {
			films[i] = object_in(1, 40 * GIB / count);
			disks[i] = place(*state, films[i], HEAD_BYTES);
		}
		for (uint64_t done = 0; done < 40 * GIB / count; done += CHUNK_BYTES) {
			for (size_t i = 0; i < count; i++) {
				size_t disk = place(*state, films[i], CHUNK_BYTES);

				assert_true(disk == disks[i] ||
					    (done && done % SEGMENT_BYTES == 0));
				disks[i] = disk;
			}
		}
		expect_shares_by_size();
	}
}

static void segments_filled_slowly_among_others_stay_in_a_row(void **state)
{
	static const uint64_t lengths[] = { 3 * MIB, UINT64_MAX };
	uint64_t other = 1000;

	open_unequal_disks(*state);
	for (size_t i = 0; i < ARRAY_LENGTH(lengths); i++) {
		size_t last = 0, moves = 0;

		for (size_t segment = 0; segment < 240; segment++) {
			size_t disk = place_whole(*state, object_in(i, lengths[i]), 3 * MIB);

			/* Twelve of them are the first to fill a run. */
			assert_true(disk == last || segment % 12 == 0);
			moves += disk != last;
			last = disk;
			for (size_t j = 0; j < 100; j++)
				place_whole(*state, object_in(other++, MIB), MIB);
		}
		assert_true(moves >= 5);
	}
}

static void an_object_is_not_split_when_its_folder_moves_on(void **state)
{
	struct store_placement slow = object_in(1, 20 * MIB);

	open_unequal_disks(*state);

	size_t disk = place(*state, slow, CHUNK_BYTES);

	for (size_t chunk = 1; chunk < 10; chunk++) {
		for (size_t i = 0; i < 20; i++)
			place_whole(*state, object_in(1, 3 * MIB), 3 * MIB);
		assert_int_equal(place(*state, slow, CHUNK_BYTES), disk);
	}
	assert_int_equal(place(*state, slow, HEAD_BYTES), disk);
}

static void a_record_that_replaces_another_takes_its_disk(void **state)
{
	struct rig *rig = *state;

	rig_describe_disks(rig, 4, 4 * MIB);
	rig_open(rig);
	rig_put_range(rig, 0, 200, 20000);
	for (uint64_t i = 0; i < 200; i += 7) {
		size_t disk = rig_locate(rig, i).disk;

		rig_put(rig, i, 1, 100);
		assert_int_equal(rig_locate(rig, i).disk, disk);
	}
}

static void a_disk_whose_queue_is_full_is_passed_by(void **state)
{
	struct rig *rig = *state;

	rig_describe_disks(rig, 2, 64 * MIB);
	rig->options.queue_bytes = 200 * KIB;
	rig_open(rig);
	faults_set(rig->paths[0], FAULT_HOLD_WRITES);
	for (uint64_t i = 0; i < 100; i++) {
		assert_int_equal(rig_offer(rig, i, rig_payload(i, 0, 30000)), STORE_PUT_QUEUED);
		writer_await_flush(&rig->store->disks[1]->writer,
				   writer_ask_flush(&rig->store->disks[1]->writer));
	}
	assert_true(rig_status(rig, 0).queued_bytes > 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		RIG_TEST(one_flat_folder_uses_every_disk),
		RIG_TEST(many_small_folders_use_every_disk_and_each_stays_whole),
		RIG_TEST(films_filled_side_by_side_use_every_disk_in_long_runs),
		RIG_TEST(segments_filled_slowly_among_others_stay_in_a_row),
		RIG_TEST(an_object_is_not_split_when_its_folder_moves_on),
		RIG_TEST(a_record_that_replaces_another_takes_its_disk),
		RIG_TEST(a_disk_whose_queue_is_full_is_passed_by),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

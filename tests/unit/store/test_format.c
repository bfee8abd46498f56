/* The on-disk format: its geometry at every size, and a store that version 1 wrote. */
#include <zlib.h>

#include "store/offline.h"
#include "store/rig.h"

/*
 * Never regenerate this. It has 4 MiB. Records 0 to 19 of 40,000 bytes were put without a sequence,
 * and 20 to 29 of 100 bytes with sequence 7; record 20 was hit twice; the store was closed. Then
 * records 30 to 49 of 20,000 bytes were put, record 1 replaced by version 9 and record 2 forgotten,
 * and the file was copied after a flush.
 */
#define VERSION_1_STORE "tests/unit/store/version1.store.gz"

static void every_size_gets_a_valid_geometry_that_wastes_little(void **state)
{
	(void)state;
	for (uint64_t size = FORMAT_MAX_DISK_BYTES; size >= FORMAT_MIN_DISK_BYTES;
	     size = align_down(size / 10 * 9, FORMAT_PAGE_BYTES)) {
		struct superblock densest =
			superblock_plan(size, size / FORMAT_MIN_AVERAGE_RECORD_BYTES);
		struct superblock plan = superblock_plan(size, size / (32 * KIB));

		superblock_seal(&densest);
		superblock_seal(&plan);
		assert_true(superblock_is_valid(&densest));
		assert_true(superblock_is_valid(&plan));
		assert_true(plan.max_payload_bytes >= (size >= 2 * GIB ? 2 * MIB + 1 : 192 * KIB));
		if (size >= 32 * MIB) {
			assert_true(plan.segment_count >= 80);
			assert_true(plan.segment_count * plan.segment_bytes >= size / 100 * 98);
		}
	}
}

static void a_well_sealed_superblock_with_a_wild_field_is_invalid(void **state)
{
	(void)state;
	for (size_t at = offsetof(struct superblock, size_bytes);
	     at < offsetof(struct superblock, checksum); at += sizeof(uint64_t)) {
		for (int fill = 0; fill <= 255; fill += 255) {
			struct superblock plan = superblock_plan(GIB, 1000);

			memset((char *)&plan + at, fill, sizeof(uint64_t));
			superblock_seal(&plan);
			assert_false(superblock_is_valid(&plan));
		}
	}
}

static void ignore_progress(uint64_t done_bytes, uint64_t total_bytes)
{
	assert_true(done_bytes <= total_bytes);
}

static void a_store_of_version_1_is_still_read(void **state)
{
	struct rig *rig = *state;
	struct blob *image = blob_create(4 * MIB);
	gzFile file = gzopen(VERSION_1_STORE, "rb");
	struct store_report report;

	assert_int_equal(gzread(file, image->data, 4 * MIB), 4 * MIB);
	gzclose(file);
	rig_save_file(rig->paths[0], image->data, image->size);
	blob_drop(image);

	assert_true(store_verify(rig->paths[0], ignore_progress, &report, &rig->error));
	assert_int_equal(report.checkpoint_generation, 1);
	assert_int_equal(report.replayed_records, 22);
	assert_int_equal(report.damaged_superblocks + report.damaged_checkpoints +
				 report.damaged_summaries + report.damaged_records,
			 0);

	rig->disks[0].size_bytes = 0;
	rig_open(rig);
	assert_int_equal(rig_locate(rig, 20).hits, 2);
	assert_int_equal(store_oldest_sequence(rig->store), 7);
	assert_int_equal(rig_get(rig, 1), 9);
	assert_int_equal(rig_get(rig, 2), RIG_MISSING);
	assert_int_equal(rig_count_found(rig, 0, 100), 49);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		RIG_TEST(every_size_gets_a_valid_geometry_that_wastes_little),
		RIG_TEST(a_well_sealed_superblock_with_a_wild_field_is_invalid),
		RIG_TEST(a_store_of_version_1_is_still_read),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

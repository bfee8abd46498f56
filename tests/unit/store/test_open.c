/* What a path may hold when the store is opened. */
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "store/rig.h"

static void expect_refusal_untouched(struct rig *rig, const char *text)
{
	struct blob *before = rig_load_file(rig->paths[0]);

	rig_expect_refusal(rig, text);

	struct blob *after = rig_load_file(rig->paths[0]);

	assert_int_equal(before->size, after->size);
	assert_true(memcmp(before->data, after->data, before->size) == 0);
	blob_drop(before);
	blob_drop(after);
}

static void make_store_with_a_record(struct rig *rig)
{
	rig_open(rig);
	rig_put(rig, 1, 0, 100);
	rig_close(rig);
}

static void one_foreign_byte_anywhere_is_never_overwritten_without_the_flag(void **state)
{
	static const uint64_t places[] = { 0, 1080, 3 * MIB + 1, 8 * MIB - 1 };
	struct rig *rig = *state;

	rig_save_file(rig->paths[0], "notes", 5);
	expect_refusal_untouched(rig, "--overwrite-store");
	for (size_t i = 0; i < ARRAY_LENGTH(places); i++) {
		rig_save_file(rig->paths[0], "", 0);
		assert_return_code(truncate(rig->paths[0], 8 * MIB), 0);
		rig_flip_byte(rig, places[i]);
		expect_refusal_untouched(rig, "something other than a Ringside store");
	}
	rig->options.overwrite = true;
	make_store_with_a_record(rig);
	rig_open(rig);
	assert_int_equal(rig_get(rig, 1), 0);
}

static void a_file_of_zeroes_is_blank_and_gives_its_size(void **state)
{
	struct rig *rig = *state;
	char *zeroes = calloc(1, 6 * MIB);

	rig_save_file(rig->paths[0], zeroes, 6 * MIB);
	free(zeroes);
	rig->disks[0].size_bytes = 0;
	rig_open(rig);
	assert_int_equal(store_capacity_bytes(rig->store), 6 * MIB);
}

static void a_store_in_use_is_refused_even_with_the_flag_and_among_others(void **state)
{
	struct rig *rig = *state;

	rig_open(rig);
	rig_describe_disks(rig, 2, 8 * MIB);
	rig->options.overwrite = true;
	rig_expect_refusal(rig, "in use");
}

static void an_unknown_version_is_refused_untouched(void **state)
{
	struct rig *rig = *state;

	make_store_with_a_record(rig);
	rig_flip_byte(rig, offsetof(struct superblock, version) + 1);
	expect_refusal_untouched(rig, "format version 257");
	rig_flip_byte(rig, FORMAT_SECOND_COPY_OFFSET + offsetof(struct superblock, version) + 1);
	rig_flip_byte(rig, 0);
	expect_refusal_untouched(rig, "format version 257");
}

static void either_superblock_copy_is_enough_and_repairs_the_other(void **state)
{
	static const uint64_t places[] = { 0, FORMAT_SECOND_COPY_OFFSET + 40, 40,
					   FORMAT_SECOND_COPY_OFFSET };
	struct rig *rig = *state;

	make_store_with_a_record(rig);
	for (size_t i = 0; i < ARRAY_LENGTH(places); i++) {
		rig_flip_byte(rig, places[i]);
		rig_open(rig);
		assert_int_equal(rig_get(rig, 1), 0);
		rig_close(rig);
	}
}

static void a_file_system_made_over_a_store_is_foreign_despite_the_second_copy(void **state)
{
	struct rig *rig = *state;

	make_store_with_a_record(rig);
	rig_flip_byte(rig, 0);
	rig_flip_byte(rig, 4096);
	expect_refusal_untouched(rig, "something other");
}

static void a_volume_that_spares_the_first_page_of_a_store_is_foreign(void **state)
{
	struct rig *rig = *state;

	make_store_with_a_record(rig);
	rig_flip_byte(rig, 4096);
	expect_refusal_untouched(rig, "something other");
}

/* Its entries fit in the first page, where some tools keep what they take for boot code. */
static void a_partition_table_made_over_a_store_is_foreign(void **state)
{
	struct rig *rig = *state;

	make_store_with_a_record(rig);

	struct blob *image = rig_load_file(rig->paths[0]);

	memcpy(image->data + 510, "\x55\xaa", 2);
	rig_save_file(rig->paths[0], image->data, image->size);
	expect_refusal_untouched(rig, "something other");
	memset(image->data, 0, 440);
	rig_save_file(rig->paths[0], image->data, image->size);
	expect_refusal_untouched(rig, "something other");
	blob_drop(image);
}

static void another_size_is_ignored_unless_overwriting(void **state)
{
	struct rig *rig = *state;

	make_store_with_a_record(rig);
	rig->disks[0].size_bytes = 5 * MIB;
	rig_open(rig);
	assert_int_equal(store_capacity_bytes(rig->store), 8 * MIB);
	assert_int_equal(rig_get(rig, 1), 0);
	rig->options.overwrite = true;
	rig_reopen(rig);
	assert_int_equal(store_capacity_bytes(rig->store), 5 * MIB);
	assert_int_equal(rig_get(rig, 1), RIG_MISSING);
}

static void a_truncated_store_is_refused(void **state)
{
	struct rig *rig = *state;

	make_store_with_a_record(rig);
	assert_return_code(truncate(rig->paths[0], 6 * MIB), 0);
	expect_refusal_untouched(rig, "cut from 8192 to 6144 KiB");
}

static void bad_options_are_named_and_leave_no_file(void **state)
{
	static const struct {
		uint64_t size_bytes, average_bytes;
		const char *text;
	} cases[] = {
		{ 0, 0, "give a size" },
		{ MIB, 0, "from 4M to 64T" },
		{ FORMAT_MAX_DISK_BYTES + 1, 0, "from 4M to 64T" },
		{ FORMAT_MAX_DISK_BYTES, 0, "No space left" },
		{ 8 * MIB, 10, "average of 128 or more" },
	};
	struct rig *rig = *state;

	for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
		rig->disks[0].size_bytes = cases[i].size_bytes;
		rig->disks[0].average_record_bytes = cases[i].average_bytes;
		rig_expect_refusal(rig, cases[i].text);
		assert_int_equal(access(rig->paths[0], F_OK), -1);
	}
	rig->disks[0].path = rig->folder;
	rig_expect_refusal(rig, "neither a file nor a block device");
	assert_return_code(mkfifo(rig->paths[0], 0600), 0);
	rig->disks[0].path = rig->paths[0];
	rig_expect_refusal(rig, "neither a file nor a block device");
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		RIG_TEST(one_foreign_byte_anywhere_is_never_overwritten_without_the_flag),
		RIG_TEST(a_file_of_zeroes_is_blank_and_gives_its_size),
		RIG_TEST(a_store_in_use_is_refused_even_with_the_flag_and_among_others),
		RIG_TEST(an_unknown_version_is_refused_untouched),
		RIG_TEST(either_superblock_copy_is_enough_and_repairs_the_other),
		RIG_TEST(a_file_system_made_over_a_store_is_foreign_despite_the_second_copy),
		RIG_TEST(a_volume_that_spares_the_first_page_of_a_store_is_foreign),
		RIG_TEST(a_partition_table_made_over_a_store_is_foreign),
		RIG_TEST(another_size_is_ignored_unless_overwriting),
		RIG_TEST(a_truncated_store_is_refused),
		RIG_TEST(bad_options_are_named_and_leave_no_file),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

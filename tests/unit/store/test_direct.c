/* Cold reads once the page cache is full. */
#include "store/internal.h"
#include "store/rig.h"

#define MEMORY_BYTES (16 * MIB) /* a window of 1 MiB, and 2 MiB to land in */
#define CHUNK_BYTES (256 * KIB)
#define FILLERS 1000
#define FILLER_COUNT (MEMORY_BYTES / 2 / CHUNK_BYTES)

static void read_chunk(struct rig *rig, uint64_t number, struct store_read *read)
{
	rig_read(rig, number, STORE_READ_EXTENT, read);
	assert_int_equal(read->state, STORE_READ_FOUND);
	if (read->blob)
		assert_int_equal(rig_check(number, read->payload), 0);
}

/* Only what is in the page cache can be an extent. */
static bool enters_page_cache(struct rig *rig, uint64_t number)
{
	struct store_read read;

	read_chunk(rig, number, &read);

	bool is_extent = !read.blob;

	store_read_close(&read);
	return is_extent;
}

static void open_with_page_cache_full(struct rig *rig)
{
	rig_describe_disks(rig, 1, 400 * MIB);
	rig->options.memory_bytes = MEMORY_BYTES;
	rig_open(rig);
	rig_require_a_real_disk(rig);
	rig_put_range(rig, FILLERS, FILLER_COUNT, CHUNK_BYTES);
	for (uint64_t i = 0; i < FILLER_COUNT; i++)
		assert_true(enters_page_cache(rig, FILLERS + i));
}

static void only_a_chunk_that_is_read_again_soon_enters_the_page_cache(void **state)
{
	struct rig *rig = *state;

	open_with_page_cache_full(rig);
	rig_put_range(rig, 0, 10, CHUNK_BYTES);
	for (int scan = 0; scan < 2; scan++)
		for (uint64_t i = 0; i < 10; i++)
			assert_false(enters_page_cache(rig, i));
	assert_true(enters_page_cache(rig, 9));

	uint64_t reads = rig_status(rig, 0).reads;

	assert_true(enters_page_cache(rig, 9));
	assert_int_equal(rig_status(rig, 0).reads, reads);
}

/* The index knows the length of a long record only roughly. */
static void records_of_every_length_and_position_are_read_whole(void **state)
{
	struct rig *rig = *state;
	uint64_t count = 0;

	open_with_page_cache_full(rig);
	for (size_t size = RIG_MIN_PAYLOAD_BYTES; size <= store_max_payload(rig->store);
	     size += size / 6 + 333) {
		rig->sequence = count % 2 ? STORE_NO_SEQUENCE : 7;
		rig_put(rig, count++, 0, size);
	}
	store_flush(rig->store);
	for (uint64_t i = 0; i < count; i++)
		assert_false(enters_page_cache(rig, i));
	assert_int_equal(rig_status(rig, 0).checksum_errors, 0);
}

static void a_rotten_record_is_missing(void **state)
{
	struct rig *rig = *state;
	struct store_read read;

	open_with_page_cache_full(rig);
	rig_put_range(rig, 0, 1, CHUNK_BYTES);
	store_flush(rig->store);
	rig_flip_byte(rig, rig_find_record(rig, 0) + CHUNK_BYTES);
	rig_read(rig, 0, STORE_READ_EXTENT, &read);
	assert_int_equal(read.state, STORE_READ_MISSING);
	assert_int_equal(rig_status(rig, 0).checksum_errors, 1);
}

static void slow_readers_hold_bounded_memory_which_outlasts_the_store(void **state)
{
	struct rig *rig = *state;
	struct store_read reads[12];
	size_t held = 0;

	open_with_page_cache_full(rig);
	rig_put_range(rig, 0, ARRAY_LENGTH(reads) + 1, CHUNK_BYTES);
	for (uint64_t i = 0; i < ARRAY_LENGTH(reads); i++) {
		read_chunk(rig, i, &reads[i]);
		held += reads[i].blob ? reads[i].blob->size : 0;
	}
	assert_in_range(held, MEMORY_BYTES / 16, MEMORY_BYTES / 8);
	store_read_close(&reads[1]);
	store_read_close(&reads[2]);
	assert_false(enters_page_cache(rig, ARRAY_LENGTH(reads)));
	rig_close(rig);
	for (uint64_t i = 0; i < ARRAY_LENGTH(reads); i++) {
		if (reads[i].blob)
			assert_int_equal(rig_check(i, reads[i].payload), 0);
		store_read_close(&reads[i]);
	}
}

static void the_area_grows_with_the_memory_and_reuses_its_gaps(void **state)
{
	struct rig *rig = *state;
	struct blob *chunks[288];

	rig->options.memory_bytes = 5 * GIB;
	rig_open(rig);
	for (size_t i = 0; i < ARRAY_LENGTH(chunks); i++) {
		chunks[i] = direct_area_take(rig->store->direct_area, 2 * MIB);
		assert_non_null(chunks[i]);
	}

	const struct blob *gap = chunks[100];

	direct_area_trim(chunks[50], MIB);
	blob_drop(chunks[100]);
	chunks[100] = direct_area_take(rig->store->direct_area, 2 * MIB);
	assert_ptr_equal(chunks[100], gap);
	for (size_t i = 0; i < ARRAY_LENGTH(chunks); i++)
		blob_drop(chunks[i]);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		RIG_TEST(only_a_chunk_that_is_read_again_soon_enters_the_page_cache),
		RIG_TEST(records_of_every_length_and_position_are_read_whole),
		RIG_TEST(the_area_grows_with_the_memory_and_reuses_its_gaps),
		RIG_TEST(a_rotten_record_is_missing),
		RIG_TEST(slow_readers_hold_bounded_memory_which_outlasts_the_store),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

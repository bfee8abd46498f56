/* Where a hard disk puts records, and what it reads for them, while the clock stands still. */
#include <time.h>
#include <unistd.h>

#include "store/faults.h"
#include "store/spindle.h"

#define CHUNK SPINDLE_CHUNK_BYTES
/* With segments of 10 MiB. */
#define DISK_BYTES GIB

static _Atomic time_t now_s;

int __real_clock_gettime(clockid_t clock, struct timespec *now);

int __wrap_clock_gettime(clockid_t clock, struct timespec *now)
{
	if (clock != CLOCK_MONOTONIC || !now_s)
		return __real_clock_gettime(clock, now);
	*now = (struct timespec){ .tv_sec = now_s };
	return 0;
}

static const struct title first = { 1, 2 }, second = { 2, 2 };

static void fill_side_by_side(struct rig *rig, uint64_t segments)
{
	for (uint64_t segment = 0; segment < segments; segment++) {
		for (uint64_t part = 0; part <= first.chunks; part++) {
			spindle_put(rig, first, segment, part);
			spindle_put(rig, second, segment, part);
		}
	}
	store_flush(rig->store);
}

static void put_title(struct rig *rig, struct title title, uint64_t segments)
{
	for (uint64_t segment = 0; segment < segments; segment++)
		spindle_put_segment(rig, title, segment);
	store_flush(rig->store);
}

/* How many pieces the title lies in. */
static size_t count_runs(struct rig *rig, struct title title, uint64_t segments)
{
	uint64_t end = 0;
	size_t runs = 0;

	for (uint64_t segment = 0; segment < segments; segment++) {
		for (uint64_t part = 0; part <= title.chunks; part++) {
			uint64_t offset = spindle_offset(rig, spindle_record(title, segment, part));

			runs += offset < end || offset > end + 2 * FORMAT_PAGE_BYTES;
			end = offset + (part ? CHUNK : 0);
		}
	}
	return runs;
}

static void titles_that_are_filled_side_by_side_each_lie_in_a_row(void **state)
{
	struct rig *rig = *state;

	spindle_open(rig, DISK_BYTES);
	fill_side_by_side(rig, 8);
	assert_int_equal(count_runs(rig, first, 8), 1);
	assert_int_equal(count_runs(rig, second, 8), 1);
}

static void the_end_of_a_segment_cuts_no_short_object(void **state)
{
	struct rig *rig = *state;

	spindle_open(rig, DISK_BYTES);
	put_title(rig, first, 24);
	for (uint64_t segment = 0; segment < 24; segment++) {
		uint64_t head = spindle_record(first, segment, 0);

		assert_in_range(spindle_offset(rig, head + 2) - spindle_offset(rig, head), CHUNK,
				CHUNK + 2 * FORMAT_PAGE_BYTES);
	}
}

static void a_head_and_its_body_cost_one_seek_and_nothing_else_is_read(void **state)
{
	struct rig *rig = *state;

	spindle_open(rig, DISK_BYTES);
	fill_side_by_side(rig, 8);
	assert_true(spindle_read(rig, spindle_record(first, 3, 0), 0, UINT64_MAX));

	struct spindle_trace trace = spindle_take_trace();

	assert_int_equal(trace.seeks, 1);
	assert_in_range(trace.bytes, 2 * CHUNK, 2 * CHUNK + 4 * FORMAT_PAGE_BYTES);
	spindle_play(rig, first, 3);
	assert_int_equal(spindle_take_trace().reads, 0);

	/* As for HEAD, or a revalidation. */
	spindle_read(rig, spindle_record(second, 3, 0), 0, 0);
	assert_int_equal(spindle_take_trace().bytes, FORMAT_PAGE_BYTES);
}

static void check_that_playing_is_read_ahead(struct rig *rig)
{
	for (uint64_t segment = 0; segment < 8; segment++) {
		spindle_play(rig, first, segment);
		spindle_play(rig, second, segment);
	}

	struct spindle_trace trace = spindle_take_trace();
	struct store_disk_status status = rig_status(rig, 0);

	assert_in_range(trace.seeks, 4, 8);
	assert_in_range(trace.bytes, 32 * CHUNK, 33 * CHUNK);
	assert_true(status.read_ahead_bytes >= 24 * CHUNK);
	assert_int_equal(status.read_ahead_used_bytes, status.read_ahead_bytes);
}

static void segments_that_are_played_in_a_row_are_read_together_after_a_restart(void **state)
{
	struct rig *rig = *state;

	spindle_open(rig, DISK_BYTES);
	fill_side_by_side(rig, 8);
	rig_reopen(rig);
	spindle_fill_page_cache(rig);
	(void)spindle_take_trace();
	check_that_playing_is_read_ahead(rig);
}

static void so_they_are_past_a_full_page_cache(void **state)
{
	struct rig *rig = *state;

	spindle_open(rig, DISK_BYTES);
	fill_side_by_side(rig, 8);
	spindle_fill_page_cache(rig);
	check_that_playing_is_read_ahead(rig);
	assert_true(spindle_read(rig, spindle_record(first, 7, 1), 0, 0));
}

static void a_chunk_that_is_taken_in_ranges_is_read_once(void **state)
{
	struct rig *rig = *state;

	spindle_open(rig, DISK_BYTES);
	put_title(rig, first, 1);
	spindle_fill_page_cache(rig);
	for (int range = 0; range < 4; range++)
		spindle_read(rig, spindle_record(first, 0, 1), range < 3 ? STORE_READ_PART : 0, 0);
	assert_int_equal(spindle_take_trace().reads, 1);
}

static void a_film_is_read_in_growing_windows_and_a_range_only_to_its_end(void **state)
{
	const struct title film = { 1, 96 };
	struct rig *rig = *state;
	size_t waits = 0;

	spindle_open(rig, DISK_BYTES);
	put_title(rig, film, 1);
	spindle_read(rig, spindle_record(film, 0, 40), 0, 3 * CHUNK);
	assert_int_equal(spindle_take_trace().reads, 4);
	rig_reopen(rig);
	rig_drop_page_cache(rig);
	/* The kernel may take idle pages back at any time. */
	spindle_fill_page_cache(rig);
	for (uint64_t part = 0; part <= film.chunks; part++) {
		waits += spindle_read(rig, spindle_record(film, 0, part), STORE_READ_WHOLE,
				      (film.chunks - part) * CHUNK);
		if (!part)
			assert_in_range(rig_status(rig, 0).read_ahead_bytes, 2 * MIB, 5 * MIB);
	}
	assert_in_range(waits, 2, 3);
}

static void viewers_who_leave_use_up_the_credit_for_guessing(void **state)
{
	const uint64_t titles = 24, played_bytes = titles * 2 * 2 * CHUNK;
	struct rig *rig = *state;
	uint64_t wasted = 0, last_waste = 0;

	spindle_open(rig, DISK_BYTES);
	for (uint64_t name = 1; name <= titles; name++)
		put_title(rig, (struct title){ name, 2 }, 5);
	for (uint64_t name = 1; name <= titles; name++) {
		spindle_play(rig, (struct title){ name, 2 }, 0);
		spindle_play(rig, (struct title){ name, 2 }, 1);

		struct store_disk_status status = rig_status(rig, 0);

		last_waste = status.read_ahead_bytes - status.read_ahead_used_bytes - wasted;
		wasted += last_waste;
	}
	assert_in_range(wasted, 2 * CHUNK, 8 * MIB + played_bytes / 8);
	assert_in_range(last_waste, 0, 2 * CHUNK + KIB);
}

static void small_objects_in_random_order_are_read_alone(void **state)
{
	struct rig *rig = *state;

	spindle_open(rig, DISK_BYTES);
	for (uint64_t i = 0; i < 100; i++) {
		spindle_put_ordered(rig, i, 0, 40000,
				    (struct store_order){ .series = 1, .number = i, .object = i });
	}
	store_flush(rig->store);
	for (uint64_t i = 0; i < 100; i++)
		spindle_read(rig, i * 37 % 100, STORE_READ_WHOLE, UINT64_MAX);
	assert_int_equal(spindle_take_trace().reads, 100);
	assert_int_equal(rig_status(rig, 0).read_ahead_bytes, 0);
}

static void a_link_is_found_wherever_in_a_page_its_record_ends(void **state)
{
	struct rig *rig = *state;
	uint64_t number = 0;

	spindle_open(rig, DISK_BYTES);
	for (size_t size = 64 * KIB - 160; size < 64 * KIB - 60; size += 5, number += 2) {
		spindle_put_ordered(
			rig, number, 0, size,
			(struct store_order){ .rest_bytes = CHUNK, .next = rig_key(number + 1) });
		rig_put(rig, number + 1, 0, CHUNK);
	}
	store_flush(rig->store);
	for (uint64_t i = 0; i < number; i += 2) {
		if (i == number / 4 * 2)
			spindle_fill_page_cache(rig);
		spindle_read(rig, i, 0, CHUNK);
		assert_false(spindle_read(rig, i + 1, 0, 0));
	}
}

static void what_was_read_ahead_is_not_served_once_replaced_or_dropped(void **state)
{
	struct rig *rig = *state;
	uint64_t head = spindle_record(first, 0, 0);
	struct store_key last = rig_key(head + 2);

	spindle_open(rig, DISK_BYTES);
	put_title(rig, first, 1);
	spindle_fill_page_cache(rig);
	spindle_read(rig, head, 0, UINT64_MAX);
	assert_int_equal(rig_status(rig, 0).read_ahead_bytes, 2 * CHUNK);
	rig_put(rig, head + 1, 1, CHUNK);
	store_forget(rig->store, &last);
	store_flush(rig->store);
	assert_int_equal(rig_get(rig, head + 1), 1);
	assert_int_equal(rig_get(rig, head + 2), RIG_MISSING);
}

static void a_key_that_the_index_takes_for_one_that_was_read_ahead_is_a_miss(void **state)
{
	struct rig *rig = *state;
	struct store_key alike = rig_key(spindle_record(first, 0, 1));
	struct store_read read;

	spindle_open(rig, DISK_BYTES);
	put_title(rig, first, 1);
	spindle_fill_page_cache(rig);
	spindle_read(rig, spindle_record(first, 0, 0), 0, UINT64_MAX);
	assert_int_equal(rig_status(rig, 0).read_ahead_bytes, 2 * CHUNK);
	alike.bytes[sizeof(alike.bytes) - 1] ^= 1;
	rig_read_key(rig, &alike, STORE_READ_EXTENT, &read);
	assert_int_equal(read.state, STORE_READ_MISSING);
}

static void rot_ends_the_reading_ahead_and_costs_one_record(void **state)
{
	struct rig *rig = *state;
	uint64_t head = spindle_record(first, 0, 0);

	spindle_open(rig, DISK_BYTES);
	put_title(rig, first, 2);
	rig_flip_byte(rig, spindle_offset(rig, head + 1) + 5000);
	spindle_read(rig, head, 0, UINT64_MAX);
	assert_int_equal(rig_status(rig, 0).checksum_errors, 1);
	assert_int_equal(rig_get(rig, head + 1), RIG_MISSING);
	assert_int_equal(rig_get(rig, head + 2), 0);

	/* A rotten link costs nothing but the hint. */
	head = spindle_record(first, 1, 0);
	rig_flip_byte(rig, spindle_offset(rig, head + 1) + record_bytes(CHUNK) + 36);
	spindle_read(rig, head + 1, 0, UINT64_MAX);
	assert_true(spindle_read(rig, head + 2, 0, 0));
	assert_int_equal(rig_status(rig, 0).checksum_errors, 1);
}

static void gathered_records_are_served_replaced_dropped_and_saved_by_a_stop(void **state)
{
	struct rig *rig = *state;
	uint64_t head = spindle_record(first, 0, 0);
	struct store_key last = rig_key(head + 2);

	spindle_open(rig, DISK_BYTES);
	rig->sequence = 7;
	spindle_put_segment(rig, first, 0);
	rig->sequence = STORE_NO_SEQUENCE;
	/* Enough to make the writer go round. */
	rig_put(rig, 1, 0, MIB);
	while (rig_locate(rig, 1).queued)
		usleep(1000);
	assert_true(rig_locate(rig, head).queued);
	assert_int_equal(store_oldest_sequence(rig->store), 7);
	assert_int_equal(rig_get(rig, head + 1), 0);
	spindle_put_ordered(rig, head + 1, 1, CHUNK, spindle_order(first, 0, 1));
	store_forget(rig->store, &last);
	rig_reopen(rig);
	assert_int_equal(rig_get(rig, head), 0);
	assert_int_equal(rig_get(rig, head + 1), 1);
	assert_int_equal(rig_get(rig, head + 2), RIG_MISSING);
}

static void a_replacement_is_not_held_back_since_a_crash_would_undo_it(void **state)
{
	struct rig *rig = *state;

	spindle_open(rig, DISK_BYTES);
	put_title(rig, first, 1);
	spindle_put_segment(rig, first, 0);
	rig_put(rig, 1, 0, MIB);
	while (rig_locate(rig, 1).queued)
		usleep(1000);
	assert_false(rig_locate(rig, spindle_record(first, 0, 0)).queued);
}

static void a_drop_is_saved_while_more_is_gathered_than_added_disks_leave_room_for(void **state)
{
	struct rig *rig = *state;
	struct store_key key = rig_key(1);

	spindle_open(rig, 200 * MIB);
	rig->options.memory_bytes = 128 * MIB;
	rig->options.queue_bytes = 2 * MIB;
	rig_reopen(rig);
	rig_put_range(rig, 1, 1, 100);
	for (uint64_t segment = 0; segment < 20; segment++)
		spindle_put_segment(rig, first, segment);
	for (size_t i = 1; i < 4; i++)
		rig->disks[i] = (struct store_disk_options){ .size_bytes = 4 * MIB };
	rig->options.disk_count = 4;
	rig_reload(rig);
	assert_true(rig_status(rig, 0).queued_bytes >= 10 * MIB);
	store_forget(rig->store, &key);
	store_flush(rig->store);
	rig->options.disk_count = 1;
	rig_kill(rig);
	assert_int_equal(rig_get(rig, 1), RIG_MISSING);
}

static void a_rescue_joins_the_pieces_of_an_object(void **state)
{
	const struct title films[] = { { 1, 4 }, { 2, 4 } };
	struct rig *rig = *state;

	/* With segments of 2 MiB. */
	spindle_open(rig, 200 * MIB);
	for (uint64_t part = 0; part <= 4; part++) {
		spindle_put(rig, films[0], 0, part);
		spindle_put(rig, films[1], 0, part);
		rig_put_range(rig, part, 1, CHUNK);
	}
	assert_int_equal(count_runs(rig, films[0], 1), 5);
	spindle_play(rig, films[0], 0);
	spindle_play(rig, films[1], 0);
	for (uint64_t i = 100; rig_status(rig, 0).evicted_records < 20; i += 16)
		rig_put_range(rig, i, 16, CHUNK);
	assert_int_equal(rig_status(rig, 0).rescued_records, 10);
	assert_int_equal(count_runs(rig, films[0], 1), 1);
	/* The first segment of main ends within this one. */
	assert_in_range(count_runs(rig, films[1], 1), 1, 2);
	(void)spindle_take_trace();
	spindle_play(rig, films[0], 0);
	assert_int_equal(spindle_take_trace().seeks, 1);
}

static void start_read(struct rig *rig, uint64_t number, struct store_read *read)
{
	struct store_key key = rig_key(number);

	*read = (struct store_read){ 0 };
	store_read_start(rig->store, read, &key, STORE_READ_EXTENT, spindle_stopper());
	assert_int_equal(read->state, STORE_READ_PENDING);
}

static void finish_reads(struct store_read *reads, size_t count)
{
	faults_set(NULL, 0);
	for (size_t i = 0; i < count; i++) {
		while (reads[i].state == STORE_READ_PENDING)
			loop_run();
		assert_int_equal(reads[i].state, STORE_READ_FOUND);
		store_read_close(&reads[i]);
	}
	task_cancel(spindle_stopper());
}

static void waiting_reads_are_served_by_position_one_at_a_time(void **state)
{
	static const uint64_t asked[] = { 3, 6, 1, 4, 0, 7, 5, 2 };
	struct store_read reads[ARRAY_LENGTH(asked)];
	struct rig *rig = *state;

	spindle_open(rig, DISK_BYTES);
	rig_put_range(rig, 0, ARRAY_LENGTH(asked), CHUNK);
	faults_set(rig->paths[0], FAULT_HOLD_READS);
	for (size_t i = 0; i < ARRAY_LENGTH(asked); i++) {
		start_read(rig, asked[i], &reads[i]);
		faults_wait_until_holding(1);
	}
	finish_reads(reads, ARRAY_LENGTH(reads));

	struct spindle_trace trace = spindle_take_trace();

	for (size_t i = 0; i < ARRAY_LENGTH(asked); i++)
		assert_int_equal(trace.offsets[i], spindle_offset(rig, (3 + i) % 8));
}

static void readers_of_one_record_share_one_read(void **state)
{
	struct store_read reads[40];
	struct rig *rig = *state;

	spindle_open(rig, DISK_BYTES);
	rig_put_range(rig, 0, 2, CHUNK);
	spindle_fill_page_cache(rig);
	faults_set(rig->paths[0], FAULT_HOLD_READS);
	for (size_t i = 0; i < ARRAY_LENGTH(reads); i++)
		start_read(rig, i % 2, &reads[i]);
	/* Those who began the two reads leave. */
	store_read_close(&reads[0]);
	store_read_close(&reads[1]);
	finish_reads(reads + 2, ARRAY_LENGTH(reads) - 2);
	assert_int_equal(spindle_take_trace().reads, 2);
	assert_int_equal(rig_status(rig, 0).merged_reads, ARRAY_LENGTH(reads) - 2);
}

static void a_resident_chunk_is_verified_again_without_waiting_for_its_disk(void **state)
{
	struct store_read reads[30];
	struct rig *rig = *state;
	struct store_read resident;

	spindle_open(rig, DISK_BYTES);
	rig_put_range(rig, 0, ARRAY_LENGTH(reads) + 1, CHUNK);
	spindle_read(rig, ARRAY_LENGTH(reads), 0, 0);
	now_s += 61;
	faults_set(rig->paths[0], FAULT_HOLD_READS);
	for (size_t i = 0; i < ARRAY_LENGTH(reads); i++)
		start_read(rig, i, &reads[i]);
	faults_wait_until_holding(1);
	start_read(rig, ARRAY_LENGTH(reads), &resident);
	while (resident.state == STORE_READ_PENDING)
		loop_run();
	assert_int_equal(resident.extent.length, CHUNK);
	assert_int_equal(reads[0].state, STORE_READ_PENDING);
	finish_reads(reads, ARRAY_LENGTH(reads));
}

static void a_busy_disk_makes_any_number_of_reads_wait(void **state)
{
	static struct store_read reads[5000];
	struct rig *rig = *state;

	spindle_open(rig, DISK_BYTES);
	rig_put_range(rig, 0, ARRAY_LENGTH(reads), 100);
	faults_set(rig->paths[0], FAULT_HOLD_READS);
	for (size_t i = 0; i < ARRAY_LENGTH(reads); i++)
		start_read(rig, i, &reads[i]);
	finish_reads(reads, ARRAY_LENGTH(reads));
	assert_int_equal(rig_status(rig, 0).busy_reads, 0);
}

/* So far ahead that no thread's wait runs out. */
static int setup(void **state)
{
	struct timespec now;

	__real_clock_gettime(CLOCK_MONOTONIC, &now);
	now_s = now.tv_sec + 86400;
	return rig_setup(state);
}

#define STILL_TEST(test) cmocka_unit_test_setup_teardown(test, setup, rig_teardown)

int main(void)
{
	const struct CMUnitTest tests[] = {
		STILL_TEST(titles_that_are_filled_side_by_side_each_lie_in_a_row),
		STILL_TEST(the_end_of_a_segment_cuts_no_short_object),
		STILL_TEST(a_head_and_its_body_cost_one_seek_and_nothing_else_is_read),
		STILL_TEST(segments_that_are_played_in_a_row_are_read_together_after_a_restart),
		STILL_TEST(so_they_are_past_a_full_page_cache),
		STILL_TEST(a_chunk_that_is_taken_in_ranges_is_read_once),
		STILL_TEST(a_film_is_read_in_growing_windows_and_a_range_only_to_its_end),
		STILL_TEST(viewers_who_leave_use_up_the_credit_for_guessing),
		STILL_TEST(small_objects_in_random_order_are_read_alone),
		STILL_TEST(a_link_is_found_wherever_in_a_page_its_record_ends),
		STILL_TEST(what_was_read_ahead_is_not_served_once_replaced_or_dropped),
		STILL_TEST(a_key_that_the_index_takes_for_one_that_was_read_ahead_is_a_miss),
		STILL_TEST(rot_ends_the_reading_ahead_and_costs_one_record),
		STILL_TEST(gathered_records_are_served_replaced_dropped_and_saved_by_a_stop),
		STILL_TEST(a_replacement_is_not_held_back_since_a_crash_would_undo_it),
		STILL_TEST(a_drop_is_saved_while_more_is_gathered_than_added_disks_leave_room_for),
		STILL_TEST(a_rescue_joins_the_pieces_of_an_object),
		STILL_TEST(waiting_reads_are_served_by_position_one_at_a_time),
		STILL_TEST(readers_of_one_record_share_one_read),
		STILL_TEST(a_resident_chunk_is_verified_again_without_waiting_for_its_disk),
		STILL_TEST(a_busy_disk_makes_any_number_of_reads_wait),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Disks that join late, and that come and go while the store is open. */
#include <pthread.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "store/faults.h"
#include "store/internal.h"
#include "store/offline.h"
#include "store/rig.h"

#define KEYS 300

/* The second is the only hard disk, and holds version 1 of every key. */
static void fill_the_second_of_two(struct rig *rig)
{
	rig_describe_disks(rig, 2, 4 * MIB);
	rig->disks[1].tier = rig->placement.tier = STORE_TIER_HDD;
	rig->sequence = 7;
	rig_open(rig);
	for (uint64_t i = 0; i < KEYS; i++)
		rig_put(rig, i, 1, 100);
	store_flush(rig->store);
	rig->sequence = 9;
}

static void forget(struct rig *rig, uint64_t number)
{
	struct store_key key = rig_key(number);

	store_forget(rig->store, &key);
}

static void replace_a_third_and_drop_a_third(struct rig *rig)
{
	for (uint64_t i = 0; i < KEYS; i += 3) {
		rig_put(rig, i, 2, 100);
		forget(rig, i + 1);
	}
}

static void expect_no_old_copy(struct rig *rig)
{
	for (uint64_t i = 0; i < KEYS; i += 3) {
		assert_int_equal(rig_get(rig, i), 2);
		assert_int_equal(rig_get(rig, i + 1), RIG_MISSING);
		assert_int_equal(rig_get(rig, i + 2), 1);
	}
	assert_int_equal(rig_status(rig, 1).records, KEYS / 3);
}

static void open_with_the_second_hung(struct rig *rig)
{
	rig_close(rig);
	faults_set(rig->paths[1], FAULT_HOLD_READS);
	rig->options.patience_ms = 20;
	rig_open(rig);
	rig->options.patience_ms = 600000;
	while (rig_status(rig, 0).state != STORE_DISK_ACTIVE)
		usleep(1000);
	faults_wait_until_holding(1);
}

static void a_hung_disk_joins_late_without_what_changed_meanwhile(void **state)
{
	struct rig *rig = *state;

	fill_the_second_of_two(rig);
	open_with_the_second_hung(rig);
	assert_int_equal(rig_status(rig, 1).state, STORE_DISK_OPENING);
	assert_int_equal(store_capacity_bytes(rig->store), 8 * MIB);
	assert_int_equal(rig_count_found(rig, 0, KEYS), 0);
	replace_a_third_and_drop_a_third(rig);
	/* No purge rule may retire that the late disk's records could be older than. */
	assert_int_equal(store_oldest_sequence(rig->store), 0);

	faults_set(NULL, 0);
	rig_await_disks(rig);
	assert_int_equal(store_oldest_sequence(rig->store), 7);
	expect_no_old_copy(rig);
	store_flush(rig->store);
	rig_kill(rig);
	expect_no_old_copy(rig);
}

static void a_disk_that_is_removed_and_added_again_has_no_old_copy(void **state)
{
	struct rig *rig = *state;
	struct store_report report;

	fill_the_second_of_two(rig);
	rig->options.disk_count = 1;
	rig_reload(rig);
	assert_int_equal(store_disk_count(rig->store), 1);
	assert_int_equal(store_capacity_bytes(rig->store), 4 * MIB);
	assert_int_equal(rig_count_found(rig, 0, KEYS), 0);
	replace_a_third_and_drop_a_third(rig);

	struct device device;

	/* It was saved, and is free for others. */
	assert_true(store_inspect(rig->paths[1], &report, &rig->error));
	assert_true(report.checkpoint_generation && !report.replayed_records);
	assert_true(device_open(&device, rig->paths[1], DEVICE_WRITE, NULL, &rig->error));
	device_close(&device);

	rig->options.disk_count = 2;
	rig_reload(rig);
	expect_no_old_copy(rig);
}

static off_t absence_file_bytes(const struct rig *rig)
{
	char path[128];
	struct stat status;

	(void)snprintf(path, sizeof(path), "%s/absent-disks", rig->folder);
	assert_return_code(stat(path, &status), 0);
	return status.st_size;
}

static void nor_has_one_that_was_away_for_several_starts(void **state)
{
	struct rig *rig = *state;

	/* The changes run round the end of the ring. */
	rig->options.absence_keys = KEYS;
	fill_the_second_of_two(rig);
	rig->options.disk_count = 1;
	rig_reload(rig);
	for (uint64_t i = 0; i < KEYS * 2 / 3; i++)
		forget(rig, KEYS + i);
	rig->options.disk_count = 2;
	rig_reopen(rig);

	rig->options.disk_count = 1;
	rig_reopen(rig);
	replace_a_third_and_drop_a_third(rig);
	rig_reopen(rig);
	assert_true(absence_file_bytes(rig) > (off_t)sizeof(struct absence_header));
	rig->options.disk_count = 2;
	rig_reopen(rig);
	expect_no_old_copy(rig);

	/* With every disk present, nothing is noted. */
	forget(rig, KEYS);
	store_flush(rig->store);
	assert_false(rig->store->absence.is_recording);
	assert_int_equal(absence_file_bytes(rig), sizeof(struct absence_header));
}

static void a_disk_that_has_missed_too_much_returns_empty(void **state)
{
	struct rig *rig = *state;

	rig->options.absence_keys = KEYS * 2 / 3 - 1;
	fill_the_second_of_two(rig);
	rig->options.disk_count = 1;
	rig_reload(rig);
	replace_a_third_and_drop_a_third(rig);
	assert_false(rig->store->absence.is_recording);
	rig->options.disk_count = 2;
	rig_reopen(rig);
	assert_int_equal(rig_status(rig, 1).records, 0);
	rig_put_range(rig, 1, 1, 100);
	rig_kill(rig);
	assert_int_equal(rig_status(rig, 1).records, 1);
}

static void a_disk_whose_changes_cannot_be_read_is_left_out_and_then_emptied(void **state)
{
	struct rig *rig = *state;

	fill_the_second_of_two(rig);
	rig->options.disk_count = 1;
	rig_reload(rig);
	replace_a_third_and_drop_a_third(rig);
	store_flush(rig->store);
	assert_return_code(ftruncate(rig->store->absence.fd, sizeof(struct absence_header)), 0);
	rig->options.disk_count = 2;
	rig_reload(rig);
	assert_int_equal(rig_status(rig, 1).state, STORE_DISK_UNAVAILABLE);
	assert_int_equal(rig_get(rig, 1), RIG_MISSING);
	rig_reload(rig);
	assert_int_equal(rig_status(rig, 1).state, STORE_DISK_ACTIVE);
	assert_int_equal(rig_status(rig, 1).records, 0);
}

static void a_disk_that_was_left_out_is_tried_again(void **state)
{
	struct rig *rig = *state;

	rig_describe_disks(rig, 2, 4 * MIB);
	rig_save_file(rig->paths[1], "notes", 5);
	rig_open(rig);
	rig_reload(rig);
	assert_int_equal(store_usable_disk_count(rig->store), 1);
	assert_return_code(unlink(rig->paths[1]), 0);
	rig_reload(rig);
	assert_int_equal(store_usable_disk_count(rig->store), 2);
}

static void another_disk_under_the_same_path_replaces_the_first(void **state)
{
	struct rig *rig = *state;

	fill_the_second_of_two(rig);

	const struct store_disk *first = rig->store->members.listed[1];

	rig_reload(rig);
	assert_ptr_equal(rig->store->members.listed[1], first);
	assert_return_code(unlink(rig->paths[1]), 0);
	rig_save_file(rig->paths[1], "", 0);
	rig_reload(rig);
	assert_int_equal(rig_status(rig, 1).state, STORE_DISK_ACTIVE);
	assert_int_equal(rig_count_found(rig, 0, KEYS), 0);
	rig_put_range(rig, 0, 5, 100);
	assert_int_equal(rig_status(rig, 1).records, 5);
}

static void a_file_that_was_deleted_is_made_anew(void **state)
{
	struct rig *rig = *state;

	fill_the_second_of_two(rig);
	assert_return_code(unlink(rig->paths[1]), 0);
	rig_reload(rig);
	assert_int_equal(rig_count_found(rig, 0, KEYS), 0);
	rig_put_range(rig, 0, 5, 100);
	rig_reopen(rig);
	assert_int_equal(rig_status(rig, 1).records, 5);
}

static void the_leave_to_overwrite_ends_with_the_start(void **state)
{
	struct rig *rig = *state;

	rig->options.overwrite = true;
	fill_the_second_of_two(rig);
	rig->disks[1].size_bytes *= 2;
	rig_reload(rig);
	assert_int_equal(rig_count_found(rig, 0, KEYS), KEYS);

	assert_return_code(unlink(rig->paths[0]), 0);
	rig_save_file(rig->paths[0], "notes", 5);
	rig_reload(rig);
	assert_int_equal(rig_status(rig, 0).state, STORE_DISK_UNAVAILABLE);
	rig_reopen(rig);
	assert_int_equal(rig_status(rig, 0).state, STORE_DISK_ACTIVE);
}

static void a_failed_disk_whose_failure_is_not_on_record_returns_empty(void **state)
{
	struct rig *rig = *state;

	rig->options.state_directory = NULL;
	fill_the_second_of_two(rig);
	faults_set(rig->paths[1], FAULT_FAIL_WRITES);
	for (uint64_t i = KEYS; rig_status(rig, 1).state != STORE_DISK_FAILED; i++)
		rig_put_range(rig, i, 1, 100);
	faults_set(NULL, 0);
	forget(rig, 0);
	rig->options.disk_count = 1;
	rig_reload(rig);
	rig->options.disk_count = 2;
	rig_reload(rig);
	assert_int_equal(rig_status(rig, 1).state, STORE_DISK_ACTIVE);
	assert_int_equal(rig_get(rig, 0), RIG_MISSING);
}

static void an_extent_of_a_removed_disk_cannot_be_pinned(void **state)
{
	struct rig *rig = *state;
	struct store_read read;

	rig->disks[0].path = NULL;
	rig_open(rig);
	rig_put_range(rig, 0, 1, 64 * KIB);
	rig_read(rig, 0, STORE_READ_EXTENT, &read);
	assert_null(read.blob);
	assert_true(store_pin(&read.extent, 0, 1));
	store_unpin(&read.extent);
	rig->disks[0].size_bytes *= 2;
	rig_reload(rig);
	assert_false(store_pin(&read.extent, 0, 1));
	assert_string_equal(rig_status(rig, 0).path, "memory");
}

static void stop_loop(struct task *task)
{
	(void)task;
	loop_stop();
}

static void reads_that_wait_for_a_disk_are_answered_when_it_leaves(void **state)
{
	static struct store_read reads[KEYS];
	struct rig *rig = *state;
	struct task done;

	fill_the_second_of_two(rig);

	struct store_disk *disk = rig->store->members.listed[1];

	faults_set(rig->paths[1], FAULT_HOLD_READS);
	task_init(&done, stop_loop);
	for (uint64_t i = 0; i < KEYS; i++) {
		struct store_key key = rig_key(i);

		store_read_start(rig->store, &reads[i], &key, 0, &done);
		assert_int_equal(reads[i].state, STORE_READ_PENDING);
	}
	assert_true(store_set_disks(rig->store, rig->disks, 1, &rig->error));
	for (bool stopping = false; !stopping; usleep(1000)) {
		pthread_mutex_lock(&disk->readers.lock);
		stopping = disk->readers.stopping;
		pthread_mutex_unlock(&disk->readers.lock);
	}
	faults_set(NULL, 0);
	for (uint64_t i = 0; i < KEYS; i++) {
		while (reads[i].state == STORE_READ_PENDING)
			loop_run();
		store_read_close(&reads[i]);
	}
	task_cancel(&done);
}

#define THREADS 3
#define KEYS_PER_THREAD 60
#define CHANGES 24

struct racer {
	pthread_t thread;
	struct rig rig;
	uint64_t number;
	uint64_t hits;
};

static atomic_bool race_is_over;
static _Atomic uint64_t steps;

/* The version that is found, by way of an extent where there is one. */
static int64_t read_version(struct rig *rig, uint64_t number)
{
	int64_t version = RIG_MISSING;
	struct store_read read;

	rig_read(rig, number, STORE_READ_EXTENT, &read);
	if (read.blob) {
		version = rig_check(number, read.payload);
	} else if (read.state == STORE_READ_FOUND &&
		   store_pin(&read.extent, 0, read.extent.length)) {
		struct blob *copy = blob_create(read.extent.length);
		ssize_t count =
			pread(read.extent.fd, copy->data, copy->size, (off_t)read.extent.offset);

		store_unpin(&read.extent);
		assert(count == (ssize_t)copy->size);
		version = rig_check(number, slice_make(copy->data, copy->size));
		blob_drop(copy);
	}
	store_read_close(&read);
	return version;
}

static void *race(void *argument)
{
	struct racer *racer = argument;
	struct rig *rig = &racer->rig;
	struct loop *loop = loop_create(&rig->error);
	int64_t versions[KEYS_PER_THREAD] = { 0 };
	uint64_t seed = racer->number;
	struct store_disk_status status;
	struct store_location location;

	for (int64_t step = 1; !race_is_over; step++, steps++) {
		uint64_t own = rig_random(&seed) % KEYS_PER_THREAD;
		uint64_t number = own * THREADS + racer->number;
		struct store_key key = rig_key(number);
		int64_t found = read_version(rig, number);

		assert(found == RIG_MISSING || found == versions[own]);
		racer->hits += found != RIG_MISSING;
		store_touch(rig->store, &key);
		(void)store_locate(rig->store, &key, &location);
		(void)store_disk_status(rig->store, (size_t)step % 4, &status);
		if (rig_random(&seed) % 3)
			continue;
		versions[own] = step;
		rig->placement.affinity = rig_random(&seed);
		if (step % 5)
			rig_offer(rig, number, rig_payload(number, step, 16 + seed % 50000));
		else
			store_forget(rig->store, &key);
		if (step % 20 == 0)
			store_flush(rig->store);
	}
	loop_destroy(loop);
	return NULL;
}

static void disks_come_go_and_grow_under_racing_threads(void **state)
{
	static struct racer racers[THREADS];
	struct rig *rig = *state;
	uint64_t seed = 1;

	rig_describe_disks(rig, 4, 4 * MIB);
	rig->disks[3].path = NULL;
	rig_open(rig);
	for (uint64_t i = 0; i < THREADS; i++) {
		racers[i] = (struct racer){ .rig = *rig, .number = i };
		assert_int_equal(pthread_create(&racers[i].thread, NULL, race, &racers[i]), 0);
	}
	for (unsigned change = 0; change < CHANGES; change++) {
		struct store_disk_options chosen[4];
		uint64_t mask = 1 + rig_random(&seed) % 15;
		size_t count = 0;

		if (change % 4 == 3)
			rig->disks[change % 3].size_bytes += 2 * MIB;
		for (size_t i = 0; i < 4; i++)
			if (mask >> i & 1)
				chosen[count++] = rig->disks[i];
		assert_true(store_set_disks(rig->store, chosen, count, &rig->error));
		/* Every third change is overtaken by the next. */
		if (change % 3 == 0)
			continue;
		rig_await_disks(rig);
		assert_int_equal(store_usable_disk_count(rig->store), count);
		for (uint64_t goal = steps + 300; steps < goal;)
			usleep(1000);
	}
	race_is_over = true;
	for (size_t i = 0; i < THREADS; i++)
		pthread_join(racers[i].thread, NULL);
	assert_true(racers[0].hits + racers[1].hits + racers[2].hits > 100);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		RIG_TEST(a_hung_disk_joins_late_without_what_changed_meanwhile),
		RIG_TEST(a_disk_that_is_removed_and_added_again_has_no_old_copy),
		RIG_TEST(nor_has_one_that_was_away_for_several_starts),
		RIG_TEST(a_disk_that_has_missed_too_much_returns_empty),
		RIG_TEST(a_disk_whose_changes_cannot_be_read_is_left_out_and_then_emptied),
		RIG_TEST(a_disk_that_was_left_out_is_tried_again),
		RIG_TEST(another_disk_under_the_same_path_replaces_the_first),
		RIG_TEST(a_file_that_was_deleted_is_made_anew),
		RIG_TEST(the_leave_to_overwrite_ends_with_the_start),
		RIG_TEST(a_failed_disk_whose_failure_is_not_on_record_returns_empty),
		RIG_TEST(an_extent_of_a_removed_disk_cannot_be_pinned),
		RIG_TEST(reads_that_wait_for_a_disk_are_answered_when_it_leaves),
		RIG_TEST(disks_come_go_and_grow_under_racing_threads),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Several disks: placement, coming and going, slowness and failure. */
#include <errno.h>
#include <pthread.h>
#include <unistd.h>

#include "store/faults.h"
#include "store/offline.h"
#include "store/rig.h"

static void spread(struct rig *rig, uint64_t first, uint64_t count)
{
	for (uint64_t number = first; number < first + count; number++) {
		rig->placement.affinity = number;
		rig_put(rig, number, 0, 100);
	}
	store_flush(rig->store);
}

static size_t disk_for_tier(struct rig *rig, uint64_t number, enum store_tier tier)
{
	rig->placement.tier = tier;
	rig_put(rig, number, 0, 100);
	return rig_locate(rig, number).disk;
}

/* The first is an SSD and the second an HDD, so that a tier names a disk. */
static void open_two(struct rig *rig)
{
	rig_describe_disks(rig, 2, 4 * MIB);
	rig->disks[1].tier = STORE_TIER_HDD;
	rig_open(rig);
}

static void a_record_goes_to_its_tier_or_the_nearest(void **state)
{
	struct rig *rig = *state;

	open_two(rig);
	assert_int_equal(disk_for_tier(rig, 1, STORE_TIER_RAM), 0);
	assert_int_equal(disk_for_tier(rig, 2, STORE_TIER_SSD), 0);
	assert_int_equal(disk_for_tier(rig, 3, STORE_TIER_HDD), 1);
	rig->disks[0].path = NULL;
	rig->disks[0].tier = STORE_TIER_DETECT;
	rig_reopen(rig);
	assert_int_equal(rig_status(rig, 0).tier, STORE_TIER_RAM);
	assert_int_equal(disk_for_tier(rig, 1, STORE_TIER_RAM), 0);
	assert_int_equal(disk_for_tier(rig, 2, STORE_TIER_SSD), 1);
}

static void disks_come_and_go_without_loss_to_the_others(void **state)
{
	struct rig *rig = *state;

	rig_describe_disks(rig, 2, 4 * MIB);
	rig_open(rig);
	spread(rig, 0, 500);
	rig_describe_disks(rig, 3, 4 * MIB);
	rig_reopen(rig);
	spread(rig, 500, 500);
	assert_int_equal(rig_count_found(rig, 0, 1000), 1000);
	assert_true(rig_status(rig, 2).records > 0);

	uint64_t lost = rig_status(rig, 0).records;

	rig->disks[0] = rig->disks[2];
	rig->options.disk_count = 2;
	rig_reopen(rig);
	assert_int_equal(rig_count_found(rig, 0, 1000), 1000 - lost);
}

static void a_record_put_on_another_disk_stays_superseded_after_a_kill(void **state)
{
	struct rig *rig = *state;

	open_two(rig);
	rig_put(rig, 1, 1, 100);
	rig_reopen(rig);
	rig->placement.tier = STORE_TIER_HDD;
	rig_put(rig, 1, 2, 100);
	store_flush(rig->store);
	assert_int_equal(rig_get(rig, 1), 2);
	rig_kill(rig);
	assert_int_equal(rig_get(rig, 1), 2);
	assert_int_equal(rig_status(rig, 0).records, 0);
}

static void disks_that_cannot_be_used_are_left_out(void **state)
{
	struct rig *rig = *state;

	rig_describe_disks(rig, 3, 4 * MIB);
	rig->disks[0].size_bytes = 0;
	rig_save_file(rig->paths[2], "notes", 5);
	rig_open(rig);
	assert_int_equal(store_usable_disk_count(rig->store), 1);
	assert_int_equal(rig_status(rig, 0).state, STORE_DISK_UNAVAILABLE);
	assert_non_null(strstr(rig_status(rig, 2).problem.text, "something other"));
	assert_false(store_readmit(rig->store, rig->paths[0], &rig->error));
	spread(rig, 0, 100);
	assert_int_equal(rig_count_found(rig, 0, 200), 100);
}

static void stop(struct task *task)
{
	(void)task;
	loop_stop();
}

static void a_stuck_disk_delays_only_its_own_records(void **state)
{
	struct rig *rig = *state;
	struct store_key key = rig_key(1);
	struct store_read slow = { 0 };
	struct task done;

	open_two(rig);
	rig_put_range(rig, 1, 1, 100);
	faults_set(rig->paths[0], FAULT_HOLD_READS | FAULT_HOLD_WRITES);
	rig_put(rig, 2, 0, 100);
	task_init(&done, stop);
	store_read_start(rig->store, &slow, &key, 0, &done);
	faults_wait_until_holding(2);

	rig->placement.tier = STORE_TIER_HDD;
	rig_put(rig, 3, 0, 100);
	while (rig_locate(rig, 3).queued)
		usleep(1000);
	assert_int_equal(rig_get(rig, 3), 0);
	assert_int_equal(slow.state, STORE_READ_PENDING);

	faults_set(NULL, 0);
	loop_run();
	assert_int_equal(rig_check(1, slow.payload), 0);
	store_read_close(&slow);
}

static void fail_the_first_disk(struct rig *rig)
{
	rig_put_range(rig, 0, 20, 100);
	faults_set(rig->paths[0], FAULT_FAIL_READS);
	assert_int_equal(rig_count_found(rig, 0, 20), 0);
	assert_int_equal(rig_status(rig, 0).state, STORE_DISK_FAILED);
	faults_set(NULL, 0);
}

static void a_passing_error_loses_only_its_record(void **state)
{
	struct rig *rig = *state;

	rig_open(rig);
	rig_put_range(rig, 0, 2, 100);
	faults_set(rig->paths[0], FAULT_FAIL_READS);
	assert_int_equal(rig_get(rig, 0), RIG_MISSING);
	faults_set(rig->paths[0], FAULT_FAIL_WRITES);
	rig_put_range(rig, 2, 1, 100);
	faults_set(NULL, 0);
	rig_put_range(rig, 3, 1, 100);
	assert_int_equal(rig_get(rig, 2), RIG_MISSING);
	assert_int_equal(rig_status(rig, 0).state, STORE_DISK_ACTIVE);
	rig_kill(rig);
	assert_int_equal(rig_get(rig, 1), 0);
	assert_int_equal(rig_get(rig, 3), 0);
}

static void a_disk_that_fails_writes_is_taken_out_and_the_others_take_over(void **state)
{
	struct rig *rig = *state;

	open_two(rig);
	faults_set(rig->paths[0], FAULT_FAIL_WRITES);
	rig_put_range(rig, 0, 200, 60000);
	assert_int_equal(rig_status(rig, 0).state, STORE_DISK_FAILED);
	assert_int_equal(rig_status(rig, 0).queued_bytes, 0);
	assert_int_equal(disk_for_tier(rig, 1, STORE_TIER_SSD), 1);
}

static void a_failed_disk_stays_out_across_restarts_until_it_is_readmitted(void **state)
{
	struct rig *rig = *state;

	rig_open(rig);
	assert_false(store_readmit(rig->store, rig->paths[0], &rig->error));
	assert_false(store_readmit(rig->store, "unknown", &rig->error));
	for (int restart = 0; restart < 2; restart++) {
		fail_the_first_disk(rig);
		if (restart)
			rig_reopen(rig);
		assert_int_equal(store_usable_disk_count(rig->store), 0);
		assert_int_equal(rig_offer(rig, 1, rig_payload(1, 0, 100)), STORE_PUT_REFUSED);

		assert_true(store_readmit(rig->store, rig->paths[0], &rig->error));
		store_flush(rig->store);
		assert_int_equal(rig_count_found(rig, 0, 100), 0);
		rig_put_range(rig, 50, 1, 100);
		rig_kill(rig);
		assert_int_equal(rig_count_found(rig, 0, 100), 1);
	}
}

static void a_disk_that_still_fails_is_not_readmitted(void **state)
{
	struct rig *rig = *state;

	rig_open(rig);
	fail_the_first_disk(rig);
	faults_set(rig->paths[0], FAULT_FAIL_WRITES);
	assert_true(store_readmit(rig->store, rig->paths[0], &rig->error));
	store_flush(rig->store);
	faults_set(NULL, 0);
	rig_reopen(rig);
	assert_int_equal(rig_status(rig, 0).state, STORE_DISK_FAILED);

	rig_close(rig);
	assert_true(store_renew(rig->paths[0], &rig->error));
	rig_open(rig);
	assert_int_equal(rig_status(rig, 0).state, STORE_DISK_ACTIVE);
}

static int read_only_the_start(struct device *device, void *bytes, size_t size, uint64_t offset,
			       enum device_read how)
{
	return offset < MIB ? faults_io.read(device, bytes, size, offset, how) : -EIO;
}

static void a_disk_that_fails_while_it_is_loaded_stays_out_too(void **state)
{
	struct rig *rig = *state;
	struct device_io failing = faults_io;

	rig_open(rig);
	rig_put_range(rig, 0, 100, 60000);

	struct blob *killed = rig_load_file(rig->paths[0]);

	rig_close(rig);
	rig_save_file(rig->paths[0], killed->data, killed->size);
	blob_drop(killed);
	failing.read = read_only_the_start;
	rig->options.io = &failing;
	rig_open(rig);
	assert_int_equal(rig_status(rig, 0).state, STORE_DISK_FAILED);
	rig->options.io = &faults_io;
	rig_reopen(rig);
	assert_int_equal(rig_status(rig, 0).state, STORE_DISK_FAILED);
}

#define THREADS 3
#define KEYS_PER_THREAD 150

struct racer {
	pthread_t thread;
	struct rig rig;
	uint64_t number;
};

static void read_extent(struct rig *rig, uint64_t number)
{
	struct store_read read;

	rig_read(rig, number, STORE_READ_EXTENT, &read);
	if (read.blob) {
		rig_check(number, read.payload);
	} else if (read.state == STORE_READ_FOUND &&
		   store_pin(&read.extent, 0, read.extent.length)) {
		struct blob *copy = blob_create(read.extent.length);
		ssize_t count =
			pread(read.extent.fd, copy->data, copy->size, (off_t)read.extent.offset);

		store_unpin(&read.extent);
		rig_check(number, slice_make(copy->data, (size_t)count));
		blob_drop(copy);
	}
	store_read_close(&read);
}

/* Each writes its own keys, so it knows their versions, and reads everybody's. */
static void *race(void *argument)
{
	struct racer *racer = argument;
	struct rig *rig = &racer->rig;
	struct loop *loop = loop_create(&rig->error);
	int64_t versions[KEYS_PER_THREAD] = { 0 };
	uint64_t seed = racer->number;

	for (int64_t step = 1; step <= 600; step++) {
		uint64_t own = rig_random(&seed) % KEYS_PER_THREAD;
		uint64_t number = own * THREADS + racer->number;
		struct store_key key = rig_key(number);
		int64_t found = rig_get(rig, number);

		assert(found == RIG_MISSING || found == versions[own]);
		versions[own] = step;
		rig->placement.tier = rig_random(&seed) % 2 ? STORE_TIER_SSD : STORE_TIER_HDD;
		if (step % 10)
			rig_put(rig, number, step, 16 + rig_random(&seed) % 90000);
		else
			store_forget(rig->store, &key);
		read_extent(rig, rig_random(&seed) % (THREADS * KEYS_PER_THREAD));
		(void)rig_status(rig, step % 2);
		if (step % 50 == 0)
			store_flush(rig->store);
	}
	loop_destroy(loop);
	return NULL;
}

static void threads_race_over_wrapping_disks(void **state)
{
	static struct racer racers[THREADS];
	struct rig *rig = *state;

	rig_describe_disks(rig, 2, 4 * MIB);
	rig->disks[1].path = NULL;
	rig->disks[1].tier = STORE_TIER_HDD;
	rig_open(rig);
	for (uint64_t i = 0; i < THREADS; i++) {
		racers[i] = (struct racer){ .rig = *rig, .number = i };
		assert_int_equal(pthread_create(&racers[i].thread, NULL, race, &racers[i]), 0);
	}
	for (size_t i = 0; i < THREADS; i++)
		pthread_join(racers[i].thread, NULL);
	for (size_t disk = 0; disk < 2; disk++) {
		assert_true(rig_status(rig, disk).laps > 3);
		assert_int_equal(rig_status(rig, disk).checksum_errors, 0);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		RIG_TEST(a_record_goes_to_its_tier_or_the_nearest),
		RIG_TEST(disks_come_and_go_without_loss_to_the_others),
		RIG_TEST(a_record_put_on_another_disk_stays_superseded_after_a_kill),
		RIG_TEST(disks_that_cannot_be_used_are_left_out),
		RIG_TEST(a_stuck_disk_delays_only_its_own_records),
		RIG_TEST(a_passing_error_loses_only_its_record),
		RIG_TEST(a_disk_that_fails_writes_is_taken_out_and_the_others_take_over),
		RIG_TEST(a_failed_disk_stays_out_across_restarts_until_it_is_readmitted),
		RIG_TEST(a_disk_that_still_fails_is_not_readmitted),
		RIG_TEST(a_disk_that_fails_while_it_is_loaded_stays_out_too),
		RIG_TEST(threads_race_over_wrapping_disks),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Disks that stop answering, with a clock that the tests put forward. */
#include <pthread.h>
#include <time.h>
#include <unistd.h>

#include "store/faults.h"
#include "store/offline.h"
#include "store/rig.h"

#define RAM_READERS 4

static _Atomic time_t skipped_s;

int __real_clock_gettime(clockid_t clock, struct timespec *now);

int __wrap_clock_gettime(clockid_t clock, struct timespec *now)
{
	int result = __real_clock_gettime(clock, now);

	if (clock == CLOCK_MONOTONIC)
		now->tv_sec += skipped_s;
	return result;
}

static void ignore(struct task *task)
{
	(void)task;
}

static enum store_read_state start_read(struct rig *rig, uint64_t number, struct store_read *read)
{
	static struct task done;
	struct store_key key = rig_key(number);

	task_init(&done, ignore);
	store_read_start(rig->store, read, &key, 0, &done);
	return read->state;
}

static void a_disk_whose_readers_are_all_stuck_refuses_reads_until_it_answers(void **state)
{
	struct rig *rig = *state;
	struct store_read reads[RAM_READERS + 1] = { 0 };
	struct store_key key = rig_key(RAM_READERS);

	rig->disks[0].tier = STORE_TIER_RAM;
	rig_open(rig);
	rig_put_range(rig, 0, RAM_READERS + 1, 100);
	faults_set(rig->paths[0], FAULT_HOLD_READS);
	for (unsigned i = 0; i < RAM_READERS; i++) {
		/* However long the others have been stuck, a free reader takes it. */
		skipped_s += 5;
		assert_int_equal(start_read(rig, i, &reads[i]), STORE_READ_PENDING);
		faults_wait_until_holding(i + 1);
	}
	skipped_s += 5;
	assert_int_equal(start_read(rig, RAM_READERS, &reads[RAM_READERS]), STORE_READ_MISSING);
	assert_int_equal(rig_status(rig, 0).busy_reads, 1);
	assert_true(store_is_stuck_with(rig->store, &key));

	for (size_t i = 0; i < ARRAY_LENGTH(reads); i++)
		store_read_close(&reads[i]);
	faults_set(rig->paths[0], FAULT_COLD);
	while (rig_get(rig, 1) == RIG_MISSING)
		usleep(1000);
}

static void a_read_that_hangs_gets_no_company_and_gives_up_a_hard_disks_turn(void **state)
{
	struct rig *rig = *state;
	struct store_read reads[3] = { 0 };

	rig->disks[0].tier = STORE_TIER_HDD;
	rig_open(rig);
	rig_put_range(rig, 0, 2, 100);
	faults_set(rig->paths[0], FAULT_HOLD_READS);
	assert_int_equal(start_read(rig, 0, &reads[0]), STORE_READ_PENDING);
	faults_wait_until_holding(1);
	skipped_s += 5;
	assert_int_equal(start_read(rig, 0, &reads[1]), STORE_READ_MISSING);
	assert_int_equal(start_read(rig, 1, &reads[2]), STORE_READ_PENDING);
	faults_wait_until_holding(2);
	for (size_t i = 0; i < ARRAY_LENGTH(reads); i++)
		store_read_close(&reads[i]);
}

static void *close_store(void *store)
{
	store_close(store);
	return NULL;
}

static bool has_checkpoint(const char *path)
{
	struct store_report report;
	struct error error;

	return store_inspect(path, &report, &error) && report.checkpoint_generation;
}

static void closing_saves_the_other_disks_and_then_gives_up_on_a_hung_one(void **state)
{
	/* What a hung thread may still use is never freed. */
	static struct store *volatile abandoned;
	struct rig *rig = *state;
	struct store_read read = { 0 };
	pthread_t closer;

	rig_describe_disks(rig, 2, 4 * MIB);
	rig->disks[1].tier = STORE_TIER_HDD;
	rig_open(rig);
	rig_put_range(rig, 1, 1, 100);
	faults_set(rig->paths[0], FAULT_HOLD_READS | FAULT_HOLD_WRITES);
	assert_int_equal(start_read(rig, 1, &read), STORE_READ_PENDING);
	rig_put(rig, 2, 0, 100);
	faults_wait_until_holding(2);
	store_read_close(&read);
	rig->placement.tier = STORE_TIER_HDD;
	rig_put(rig, 3, 0, 100);

	abandoned = rig->store;
	rig->store = NULL;
	assert_int_equal(pthread_create(&closer, NULL, close_store, abandoned), 0);
	while (!has_checkpoint(rig->paths[1]))
		usleep(10000);
	for (; pthread_tryjoin_np(closer, NULL) != 0; usleep(10000))
		skipped_s += 10;
	assert_int_equal(faults_holding(), 2);
}

static int setup(void **state)
{
	skipped_s = 0;
	return rig_setup(state);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup_teardown(
			a_disk_whose_readers_are_all_stuck_refuses_reads_until_it_answers, setup,
			rig_teardown),
		cmocka_unit_test_setup_teardown(
			a_read_that_hangs_gets_no_company_and_gives_up_a_hard_disks_turn, setup,
			rig_teardown),
		cmocka_unit_test_setup_teardown(
			closing_saves_the_other_disks_and_then_gives_up_on_a_hung_one, setup,
			rig_teardown),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

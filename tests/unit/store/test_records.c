/* Putting and reading records on one disk. */
#include "store/faults.h"
#include "store/rig.h"

static void records_of_every_size_come_back_also_after_a_restart(void **state)
{
	struct rig *rig = *state;
	uint64_t count = 0;

	rig->disks[0].size_bytes = 400 * MIB;
	rig_open(rig);
	assert_true(store_max_payload(rig->store) >= 512 * KIB);
	for (size_t size = store_max_payload(rig->store); size >= 16; size = size * 7 / 8)
		rig_put(rig, count++, 0, size);
	store_flush(rig->store);
	assert_int_equal(rig_count_found(rig, 0, count + 100), count);
	rig_reopen(rig);
	assert_int_equal(rig_count_found(rig, 0, count + 100), count);
}

static void an_empty_payload_keeps_its_sequence(void **state)
{
	struct rig *rig = *state;
	struct store_read read;

	rig_open(rig);
	rig->sequence = 42;
	assert_int_equal(rig_offer(rig, 1, blob_create(0)), STORE_PUT_QUEUED);
	rig_reopen(rig);
	rig_read(rig, 1, 0, &read);
	assert_int_equal(read.state, STORE_READ_FOUND);
	assert_int_equal(read.payload.length, 0);
	assert_int_equal(read.sequence, 42);
	store_read_close(&read);
}

static void a_refused_record_still_removes_the_last(void **state)
{
	struct rig *rig = *state;

	rig_open(rig);
	rig_put_range(rig, 1, 1, 100);
	assert_int_equal(rig_offer(rig, 1, rig_payload(1, 1, store_max_payload(rig->store) + 1)),
			 STORE_PUT_REFUSED);
	assert_int_equal(rig_get(rig, 1), RIG_MISSING);
}

static void queued_records_are_read_replaced_and_forgotten_without_the_disk(void **state)
{
	struct rig *rig = *state;
	struct store_key forgotten = rig_key(2);

	rig_open(rig);
	faults_set(rig->paths[0], FAULT_HOLD_WRITES | FAULT_HOLD_READS);
	rig_put(rig, 1, 1, 100);
	rig_put(rig, 2, 1, 100);
	faults_wait_until_holding(1);
	rig_put(rig, 1, 2, 5000);
	store_forget(rig->store, &forgotten);
	assert_int_equal(rig_get(rig, 1), 2);
	assert_false(store_contains(rig->store, &forgotten));

	faults_set(NULL, 0);
	store_flush(rig->store);
	rig_kill(rig);
	assert_int_equal(rig_get(rig, 1), 2);
	assert_int_equal(rig_get(rig, 2), RIG_MISSING);
}

static void a_full_queue_is_busy_counts_it_and_recovers(void **state)
{
	struct rig *rig = *state;
	uint64_t count = 0;

	rig_open(rig);
	rig_put_range(rig, 9999, 1, 100);
	faults_set(rig->paths[0], FAULT_HOLD_WRITES);
	while (count < 1000 &&
	       rig_offer(rig, count, rig_payload(count, 0, 128 * KIB)) == STORE_PUT_QUEUED)
		count++;
	assert_in_range(count * 128 * KIB, 31 * MIB, 32 * MIB);
	assert_int_equal(rig_offer(rig, 9999, rig_payload(9999, 1, 128 * KIB)), STORE_PUT_BUSY);
	assert_int_equal(rig_get(rig, 9999), RIG_MISSING);
	assert_int_equal(rig_status(rig, 0).busy_writes, 2);

	faults_set(NULL, 0);
	store_flush(rig->store);
	assert_int_equal(rig_status(rig, 0).queued_bytes, 0);
	assert_int_equal(rig_status(rig, 0).unsynced_records, 0);
	assert_int_equal(rig_get(rig, count - 1), 0);
}

static void small_records_are_packed_into_few_writes(void **state)
{
	struct rig *rig = *state;

	rig_open(rig);
	faults_set(rig->paths[0], FAULT_HOLD_WRITES);
	for (uint64_t i = 0; i < 3000; i++)
		rig_put(rig, i, 0, 400);
	faults_set(NULL, 0);
	store_flush(rig->store);
	assert_true(rig_status(rig, 0).writes < 30);
	assert_true(rig_status(rig, 0).written_bytes < 3000 * 600);
}

static void a_miss_reads_nothing_and_a_small_hit_reads_once(void **state)
{
	struct rig *rig = *state;
	struct store_read read;

	rig->sequence = 1;
	rig_open(rig);
	rig_put_range(rig, 0, 40, 100000);

	uint64_t calls = faults_reads();
	uint64_t waits = rig_status(rig, 0).reads;

	assert_int_equal(rig_count_found(rig, 1000, 10000), 0);
	assert_int_equal(faults_reads(), calls);

	faults_set(rig->paths[0], FAULT_COLD);
	assert_int_equal(rig_count_found(rig, 0, 40), 40);
	assert_int_equal(rig_status(rig, 0).reads, waits + 40);

	faults_set(NULL, 0);
	rig_require_a_real_disk(rig);
	assert_int_equal(rig_get(rig, 7), 0);
	calls = faults_reads();
	assert_false(rig_read(rig, 7, 0, &read));
	assert_int_equal(read.state, STORE_READ_FOUND);
	assert_int_equal(faults_reads(), calls + 1);
	store_read_close(&read);
}

static void damage_anywhere_in_a_record_is_a_miss_that_spares_its_neighbours(void **state)
{
	static const size_t places[] = { 0, 8, 16, 24, 32, 40, 72, 74, 75, 76, 80, 80 + 999 };
	const size_t count = ARRAY_LENGTH(places);
	struct rig *rig = *state;

	rig_open(rig);
	rig_put_range(rig, 0, 2 * count, 1000);
	rig_close(rig);
	for (size_t i = 0; i < count; i++)
		rig_flip_byte(rig, rig_find_record(rig, 2 * i) + places[i]);
	rig_open(rig);
	for (size_t i = 0; i < 2 * count; i++)
		assert_int_equal(rig_get(rig, i), i % 2 ? 0 : RIG_MISSING);
	assert_int_equal(rig_status(rig, 0).checksum_errors, count);
	assert_int_equal(rig_status(rig, 0).records, count);
	assert_int_equal(rig_status(rig, 0).state, STORE_DISK_ACTIVE);
}

static void a_key_that_shares_only_a_tag_gets_nothing(void **state)
{
	struct rig *rig = *state;
	struct store_key twin = rig_key(1);
	struct store_read read;

	rig_open(rig);
	rig_put_range(rig, 1, 1, 64 * KIB);
	rig_read(rig, 1, STORE_READ_EXTENT, &read);
	store_read_close(&read);
	twin.bytes[31] ^= 1;
	assert_true(store_contains(rig->store, &twin));
	rig_read_key(rig, &twin, STORE_READ_EXTENT, &read);
	assert_int_equal(read.state, STORE_READ_MISSING);
	assert_int_equal(rig_get(rig, 1), 0);
}

static void must_not_run(struct task *task)
{
	(void)task;
	fail();
}

static void reads_in_flight_are_capped_and_may_be_abandoned(void **state)
{
	static struct store_read reads[5000];
	struct rig *rig = *state;
	struct task done;

	rig_open(rig);
	rig_put_range(rig, 0, 1000, 100);
	task_init(&done, must_not_run);
	faults_set(rig->paths[0], FAULT_HOLD_READS);
	for (size_t i = 0; i < ARRAY_LENGTH(reads); i++) {
		struct store_key key = rig_key(i / 5);

		store_read_start(rig->store, &reads[i], &key, 0, &done);
		assert_int_equal(reads[i].state, STORE_READ_PENDING);
	}
	faults_wait_until_holding(16);
	assert_int_equal(faults_holding(), 16);

	/* Half are abandoned while they wait or run, the rest while they finish. */
	for (size_t i = 0; i < ARRAY_LENGTH(reads); i += 2)
		store_read_close(&reads[i]);
	faults_set(NULL, 0);
	for (size_t i = 1; i < ARRAY_LENGTH(reads); i += 2)
		store_read_close(&reads[i]);
	faults_set(rig->paths[0], FAULT_COLD);
	assert_int_equal(rig_get(rig, 1), 0);
}

static void the_oldest_sequence_follows_what_is_held(void **state)
{
	struct rig *rig = *state;

	rig_open(rig);
	rig_put_range(rig, 0, 1, 100);
	assert_true(store_oldest_sequence(rig->store) == STORE_NO_SEQUENCE);
	rig->sequence = 5;
	rig_put(rig, 1, 0, 100);
	assert_int_equal(store_oldest_sequence(rig->store), 5);
	store_flush(rig->store);
	rig_kill(rig);
	assert_int_equal(store_oldest_sequence(rig->store), 5);
	rig->sequence = 9;
	rig_put_range(rig, 2, 200, 60000);
	assert_int_equal(store_oldest_sequence(rig->store), 9);
}

/* Even with RWF_NOWAIT the kernel would start the disk, and may sleep on its queue or metadata. */
static void the_caller_does_not_try_to_read_a_cold_record_itself(void **state)
{
	struct rig *rig = *state;
	struct store_read read;

	rig_open(rig);
	rig_require_a_real_disk(rig);
	rig_put_range(rig, 1, 1, 100);

	uint64_t reads = faults_reads();

	assert_true(rig_read(rig, 1, 0, &read));
	assert_int_equal(rig_check(1, read.payload), 0);
	assert_int_equal(faults_reads() - reads, 1);
	store_read_close(&read);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		RIG_TEST(records_of_every_size_come_back_also_after_a_restart),
		RIG_TEST(an_empty_payload_keeps_its_sequence),
		RIG_TEST(a_refused_record_still_removes_the_last),
		RIG_TEST(queued_records_are_read_replaced_and_forgotten_without_the_disk),
		RIG_TEST(a_full_queue_is_busy_counts_it_and_recovers),
		RIG_TEST(small_records_are_packed_into_few_writes),
		RIG_TEST(a_miss_reads_nothing_and_a_small_hit_reads_once),
		RIG_TEST(damage_anywhere_in_a_record_is_a_miss_that_spares_its_neighbours),
		RIG_TEST(a_key_that_shares_only_a_tag_gets_nothing),
		RIG_TEST(reads_in_flight_are_capped_and_may_be_abandoned),
		RIG_TEST(the_oldest_sequence_follows_what_is_held),
		RIG_TEST(the_caller_does_not_try_to_read_a_cold_record_itself),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

#include <errno.h>
#include <fcntl.h>
#include <semaphore.h>
#include <sys/stat.h>
#include <unistd.h>
#include <xxhash.h>

#include "purge/rig.h"

#define HEADER_BYTES 48
#define FIRST_BATCH_OFFSET 4096

static atomic_int write_error, sync_error, sync_count;
static atomic_bool hold_next_sync;
static sem_t sync_reached, sync_released;

ssize_t __real_pwrite(int fd, const void *data, size_t size, off_t offset);
int __real_fdatasync(int fd);

/* A failing write gets half of its bytes out first, as on a disk that fills. */
ssize_t __wrap_pwrite(int fd, const void *data, size_t size, off_t offset)
{
	ssize_t written = __real_pwrite(fd, data, write_error ? size / 2 : size, offset);

	errno = write_error ?: errno;
	return write_error ? -1 : written;
}

int __wrap_fdatasync(int fd)
{
	sync_count++;
	if (atomic_exchange(&hold_next_sync, false)) {
		sem_post(&sync_reached);
		sem_wait(&sync_released);
	}
	errno = sync_error;
	return sync_error ? -1 : __real_fdatasync(fd);
}

static off_t journal_size(void)
{
	struct stat status;

	assert_int_equal(stat(journal_path, &status), 0);
	return status.st_size;
}

static void read_journal(void *data, size_t size, off_t offset)
{
	int fd = open(journal_path, O_RDONLY);

	assert_int_equal(pread(fd, data, size, offset), size);
	close(fd);
}

static void write_journal(const void *data, size_t size, off_t offset)
{
	int fd = open(journal_path, O_WRONLY);

	assert_int_equal(pwrite(fd, data, size, offset), size);
	close(fd);
}

static void test_a_slow_sync_blocks_nobody_and_gathers_a_group(void **state __attribute__((unused)))
{
	struct purge_rule one = make_rule(PURGE_BY_URL, "a.test/x");
	struct submission first, others[20];

	purge(PURGE_BY_URL, "a.test/earlier", false);
	sync_count = 0;
	hold_next_sync = true;
	submit_rules(&first, &one, 1);
	sem_wait(&sync_reached);
	for (size_t i = 0; i < ARRAY_LENGTH(others); i++)
		submit_rules(&others[i], &one, 1);
	purge_request_abandon(&others[0].request);
	purge_log_retire(purges, 0, 0);
	assert_int_equal(purge_log_status(purges).sequence, 1);
	assert_int_equal(purge_log_sequence(purges), 1);
	assert_int_equal(check_url("a.test/earlier", 0), PURGE_HARD);
	assert_int_equal(check_url("a.test/x", 0), PURGE_NONE);

	sem_post(&sync_released);
	assert_int_equal(await_result(&first), PURGE_DONE);
	for (size_t i = 1; i < ARRAY_LENGTH(others); i++) {
		assert_int_equal(await_result(&others[i]), PURGE_DONE);
		assert_int_equal(others[i].request.sequence, 3 + i);
	}
	assert_false(others[0].done);
	assert_int_equal(sync_count, 2);
}

static void test_a_full_queue_refuses(void **state __attribute__((unused)))
{
	static struct purge_rule many[PURGE_MAX_WAITING];
	struct submission first, second, third;

	for (size_t i = 0; i < ARRAY_LENGTH(many); i++)
		many[i] = make_rule(PURGE_BY_ZONE, "");
	hold_next_sync = true;
	submit_rules(&first, many, 1);
	sem_wait(&sync_reached);
	submit_rules(&second, many, ARRAY_LENGTH(many));
	submit_rules(&third, many, 1);
	assert_int_equal(await_result(&third), PURGE_BUSY);
	sem_post(&sync_released);
	assert_int_equal(await_result(&first), PURGE_DONE);
	assert_int_equal(await_result(&second), PURGE_DONE);
}

static void test_a_failing_disk_fails_the_purge_and_recovers(void **state __attribute__((unused)))
{
	struct purge_rule one = make_rule(PURGE_BY_URL, "a.test/failed");
	struct submission submission;

	purge(PURGE_BY_URL, "a.test/before", false);
	write_error = ENOSPC;
	submit_rules(&submission, &one, 1);
	assert_int_equal(await_result(&submission), PURGE_FAILED);
	assert_non_null(strstr(submission.request.error.text, "No space left on device"));
	write_error = 0;
	sync_error = EIO;
	submit_rules(&submission, (struct purge_rule[]){ one, one, one }, 3);
	assert_int_equal(await_result(&submission), PURGE_FAILED);
	assert_int_equal(purge_log_sequence(purges), 1);

	sync_error = 0;
	assert_int_equal(purge(PURGE_BY_URL, "a.test/after", false), 2);
	open_log(purge_directory);
	assert_int_equal(purge_log_sequence(purges), 2);
	assert_int_equal(check_url("a.test/before", 0), PURGE_HARD);
	assert_int_equal(check_url("a.test/after", 1), PURGE_HARD);
	assert_int_equal(check_url("a.test/failed", 0), PURGE_NONE);
}

static void test_a_second_opener_is_refused(void **state __attribute__((unused)))
{
	struct error error;

	assert_null(purge_log_open(purge_directory, &error));
	assert_non_null(strstr(error.text, "in use by another process"));
}

struct snapshot {
	char bytes[FIRST_BATCH_OFFSET + 1024];
	off_t size;
	uint8_t identity[PURGE_IDENTITY_BYTES];
};

static void take_snapshot(struct snapshot *snapshot)
{
	memcpy(snapshot->identity, purge_log_identity(purges), PURGE_IDENTITY_BYTES);
	snapshot->size = journal_size();
	read_journal(snapshot->bytes, snapshot->size, 0);
}

/* True if the log takes those bytes for the history that they were. */
static bool reopen_from(const struct snapshot *snapshot, off_t size)
{
	close_log();
	assert_int_equal(truncate(journal_path, 0), 0);
	write_journal(snapshot->bytes, size, 0);
	open_log(purge_directory);
	return !memcmp(snapshot->identity, purge_log_identity(purges), PURGE_IDENTITY_BYTES);
}

static void test_a_torn_tail_is_dropped(void **state __attribute__((unused)))
{
	struct snapshot before, after;

	purge(PURGE_BY_URL, "a.test/kept", false);
	take_snapshot(&before);
	purge(PURGE_BY_URL, "a.test/torn", false);
	take_snapshot(&after);
	memcpy(after.bytes, before.bytes, HEADER_BYTES);
	for (off_t size = before.size; size < after.size; size += 7) {
		assert_true(reopen_from(&after, size));
		assert_int_equal(purge(PURGE_BY_URL, "a.test/next", false), 2);
		open_log(purge_directory);
		assert_int_equal(check_url("a.test/kept", 0), PURGE_HARD);
		assert_int_equal(check_url("a.test/next", 1), PURGE_HARD);
	}

	/* A power cut can leave the header behind a batch that was acknowledged. */
	assert_true(reopen_from(&after, after.size));
	assert_int_equal(check_url("a.test/torn", 1), PURGE_HARD);
}

static void test_any_damage_starts_a_new_identity(void **state __attribute__((unused)))
{
	struct snapshot good;

	purge(PURGE_BY_URL, "a.test/first", false);
	off_t middle = journal_size();
	purge(PURGE_BY_URL, "a.test/last", false);
	take_snapshot(&good);
	for (off_t offset = 0; offset < good.size; offset += 8) {
		struct snapshot bad = good;

		if (offset >= HEADER_BYTES && offset < FIRST_BATCH_OFFSET)
			continue;
		bad.bytes[offset] ^= 1;
		assert_false(reopen_from(&bad, bad.size));
	}
	assert_false(reopen_from(&good, middle));
	assert_false(reopen_from(&good, 0));
	assert_true(reopen_from(&good, good.size));
}

static void test_a_newer_format_is_left_alone(void **state __attribute__((unused)))
{
	uint64_t header[HEADER_BYTES / 8];
	struct error error;

	close_log();
	read_journal(header, sizeof(header), 0);
	header[2] = htole64(2);
	header[0] = htole64(XXH3_64bits(header + 1, sizeof(header) - 8));
	write_journal(header, sizeof(header), 0);
	assert_null(purge_log_open(purge_directory, &error));
	assert_non_null(strstr(error.text, "newer Ringside"));
	assert_int_equal(access(journal_path, F_OK), 0);
}

static void test_the_journal_shrinks_when_rules_retire(void **state __attribute__((unused)))
{
	purge_numbered(0, 100000);
	open_log(purge_directory);
	for (size_t number = 0; number < 110000; number += 7)
		assert_int_equal(check_numbered(number, 0),
				 number < 100000 ? PURGE_HARD : PURGE_NONE);
	assert_true(journal_size() > (off_t)(2 * MIB));

	purge_log_retire(purges, 99990, 0);
	settle_log();
	assert_true(journal_size() < (off_t)(8 * KIB));
	open_log(purge_directory);
	assert_int_equal(purge_log_sequence(purges), 100002);
	assert_int_equal(check_numbered(5, 0), PURGE_HARD);
	assert_int_equal(check_numbered(99995, 99990), PURGE_HARD);
	assert_int_equal(check_url("a.test/unrelated", 99990), PURGE_NONE);
}

static void test_repeats_take_no_room(void **state __attribute__((unused)))
{
	purge_numbered(0, 70000);
	for (int round = 0; round < 4; round++)
		purge_numbered(0, 70000);
	settle_log();
	assert_true(journal_size() < (off_t)(4 * MIB));
	open_log(purge_directory);
	assert_int_equal(purge_log_status(purges).rule_count, 70001);
	assert_int_equal(check_numbered(0, 280000), PURGE_HARD);
	assert_int_equal(check_numbered(0, 280001), PURGE_NONE);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		fixture_test(test_a_slow_sync_blocks_nobody_and_gathers_a_group),
		fixture_test(test_a_full_queue_refuses),
		fixture_test(test_a_failing_disk_fails_the_purge_and_recovers),
		fixture_test(test_a_second_opener_is_refused),
		fixture_test(test_a_torn_tail_is_dropped),
		fixture_test(test_any_damage_starts_a_new_identity),
		fixture_test(test_a_newer_format_is_left_alone),
		fixture_test(test_the_journal_shrinks_when_rules_retire),
		fixture_test(test_repeats_take_no_room),
	};

	sem_init(&sync_reached, 0, 0);
	sem_init(&sync_released, 0, 0);
	return cmocka_run_group_tests(tests, NULL, NULL);
}

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>
#include <xxhash.h>

#include "cache/purge.h"
#include "support/table.h"

#define ZONE "shop"
#define HEADER_BYTES 48
#define FIRST_BATCH_OFFSET 4096

#define fixture_test(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

static struct loop *loop;
static struct purge_log *purges;
static char directory[32], path[64];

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

static void open_log(const char *where)
{
	struct error error;

	purge_log_close(purges);
	purges = purge_log_open(where, &error);
	if (!purges)
		fail_msg("%s", error.text);
}

static void close_log(void)
{
	purge_log_close(purges);
	purges = NULL;
}

static int set_up(void **state __attribute__((unused)))
{
	struct error error;

	strcpy(directory, "/tmp/ringside-XXXXXX");
	assert_non_null(mkdtemp(directory));
	snprintf(path, sizeof(path), "%s/purge.journal", directory);
	sem_init(&sync_reached, 0, 0);
	sem_init(&sync_released, 0, 0);
	loop = loop_create(&error);
	open_log(directory);
	return 0;
}

static int tear_down(void **state __attribute__((unused)))
{
	write_error = sync_error = 0;
	close_log();
	loop_destroy(loop);
	unlink(path);
	unlink(arena_printf(table_arena(), "%s.damaged", path).data);
	unlink(arena_printf(table_arena(), "%s/purge.lock", directory).data);
	return rmdir(directory);
}

struct submission {
	struct purge_request request;
	struct task task;
	bool done;
};

static void note_done(struct task *task)
{
	CONTAINER_OF(task, struct submission, task)->done = true;
	loop_stop();
}

static void submit(struct submission *submission, const struct purge_rule *rules, size_t count)
{
	submission->done = false;
	task_init(&submission->task, note_done);
	purge_log_submit(purges, &submission->request, rules, count, &submission->task);
}

static enum purge_result await(struct submission *submission)
{
	while (!submission->done)
		loop_run();
	return submission->request.result;
}

static struct purge_rule rule(enum purge_kind kind, const char *text)
{
	return (struct purge_rule){ .kind = kind,
				    .zone = SLICE(ZONE),
				    .text = slice_from_string(text) };
}

static uint64_t purge_all(const struct purge_rule *rules, size_t count)
{
	struct submission submission;

	submit(&submission, rules, count);
	assert_int_equal(await(&submission), PURGE_DONE);
	return submission.request.sequence;
}

static uint64_t purge(enum purge_kind kind, const char *text, bool soft)
{
	struct purge_rule one = rule(kind, text);

	one.soft = soft;
	return purge_all(&one, 1);
}

static enum purge_effect check(const char *url, uint64_t sequence)
{
	struct http_fields none = { 0 };
	struct purge_subject subject = { SLICE(ZONE), slice_from_string(url), &none };

	return purge_log_check(purges, &subject, sequence);
}

typedef char numbered_url[96];

/* Distinct, of many lengths, and none the start of another. */
static const char *number_url(numbered_url url, size_t number)
{
	snprintf(url, sizeof(numbered_url), "a.test/%0*zu/", (int)(number % 64), number);
	return url;
}

static void purge_numbered(size_t first, size_t count)
{
	enum {
		STEP = 20000
	};
	static struct purge_rule rules[STEP];
	static numbered_url urls[STEP];

	for (size_t done = 0; done < count; done += STEP) {
		for (size_t i = 0; i < MIN(count - done, STEP); i++)
			rules[i] = rule(PURGE_BY_PREFIX, number_url(urls[i], first + done + i));
		purge_all(rules, MIN(count - done, STEP));
	}
}

static enum purge_effect check_numbered(size_t number, uint64_t sequence)
{
	numbered_url url;

	number_url(url, number);
	return check(strcat(url, "file.ts"), sequence);
}

/* Tidying follows each commit, so after two more the first has been tidied. */
static void settle(void)
{
	purge(PURGE_BY_TAG, "settle", false);
	purge(PURGE_BY_TAG, "settle", false);
}

static off_t journal_size(void)
{
	struct stat status;

	assert_int_equal(stat(path, &status), 0);
	return status.st_size;
}

static void read_journal(void *data, size_t size, off_t offset)
{
	int fd = open(path, O_RDONLY);

	assert_int_equal(pread(fd, data, size, offset), size);
	close(fd);
}

static void write_journal(const void *data, size_t size, off_t offset)
{
	int fd = open(path, O_WRONLY);

	assert_int_equal(pwrite(fd, data, size, offset), size);
	close(fd);
}

static void test_what_each_kind_covers(void **state __attribute__((unused)))
{
	static const struct {
		enum purge_kind kind;
		bool covered;
		const char *text, *url, *fields;
	} rows[] = {
		{ PURGE_BY_URL, true, "a.test/x?q", "a.test/x?q", "" },
		{ PURGE_BY_URL, false, "a.test/x", "a.test/x?q", "" },
		{ PURGE_BY_URL, false, "a.test/x", "b.test/x", "Cache-Tag: a.test/x" },
		{ PURGE_BY_PREFIX, true, "a.test/x", "a.test/x", "" },
		{ PURGE_BY_PREFIX, true, "a.test/x", "a.test/xy/z?q", "" },
		{ PURGE_BY_PREFIX, false, "a.test/x/", "a.test/x", "" },
		{ PURGE_BY_TAG, true, "b", "a.test/", "Surrogate-Key: a  b\tc" },
		{ PURGE_BY_TAG, true, "c", "a.test/", "Cache-Tag: a\nCache-Tag: b,c" },
		{ PURGE_BY_TAG, false, "b", "a.test/", "Surrogate-Key: ab B bc\nOther: b" },
		{ PURGE_BY_ZONE, true, "ignored", "a.test/", "" },
	};

	for_each_row(row, rows) {
		struct purge_subject subject = { SLICE(ZONE), slice_from_string(row->url),
						 table_fields(row->fields) };

		open_log(NULL);
		purge(row->kind, row->text, false);
		purge(PURGE_BY_URL, "unrelated", false);
		expect_number(row->text, purge_log_check(purges, &subject, 0),
			      row->covered ? PURGE_HARD : PURGE_NONE);
		expect_number(row->text, purge_log_check(purges, &subject, 1), PURGE_NONE);
		subject.zone = SLICE("another");
		expect_number(row->text, purge_log_check(purges, &subject, 0), PURGE_NONE);
	}
}

static void test_unknown_tags_match_any_later_tag_rule(void **state __attribute__((unused)))
{
	struct purge_subject subject = { SLICE(ZONE), SLICE("a.test/x"), NULL };

	purge(PURGE_BY_TAG, "a", true);
	purge(PURGE_BY_URL, "unrelated", false);
	for (int round = 0; round < 2; round++, open_log(directory)) {
		assert_int_equal(purge_log_check(purges, &subject, 0), PURGE_HARD);
		assert_int_equal(purge_log_check(purges, &subject, 1), PURGE_NONE);
	}
}

static void test_a_prefix_of_every_length(void **state __attribute__((unused)))
{
	const char *url = "a.test/0123456789/abcdefghijklmnopqrstuvwxyz/ABCDEFGHIJKLMNOPQRS";

	open_log(NULL);
	for (int length = 1; length <= (int)strlen(url); length++) {
		uint64_t before =
			purge(PURGE_BY_PREFIX,
			      arena_printf(table_arena(), "%.*s", length, url).data, false) -
			1;

		assert_int_equal(check(url, before), PURGE_HARD);
		assert_int_equal(
			check(arena_printf(table_arena(), "%.*s", length, url).data, before),
			PURGE_HARD);
		assert_int_equal(
			check(arena_printf(table_arena(), "%.*s!", length - 1, url).data, before),
			PURGE_NONE);
	}
}

static void test_the_strongest_later_rule_wins(void **state __attribute__((unused)))
{
	purge(PURGE_BY_URL, "a.test/x", false);
	purge(PURGE_BY_URL, "a.test/x", true);
	purge(PURGE_BY_PREFIX, "a.test/", true);
	for (int round = 0; round < 2; round++, open_log(directory)) {
		assert_int_equal(check("a.test/x", 0), PURGE_HARD);
		assert_int_equal(check("a.test/x", 1), PURGE_SOFT);
		assert_int_equal(check("a.test/x", 3), PURGE_NONE);
		assert_int_equal(check("a.test/x", 4), PURGE_HARD);
	}
}

static void test_rules_that_cannot_match_are_refused(void **state __attribute__((unused)))
{
	struct purge_rule rows[] = { rule(PURGE_BY_TAG, "a b"), rule(PURGE_BY_TAG, "a,"),
				     rule(PURGE_BY_TAG, ""), rule(PURGE_BY_PREFIX, "") };
	struct submission submission;

	for_each_row(row, rows) {
		submit(&submission, (struct purge_rule[]){ rule(PURGE_BY_ZONE, ""), *row }, 2);
		assert_int_equal(await(&submission), PURGE_INVALID);
	}
	submit(&submission, rows, 0);
	assert_int_equal(await(&submission), PURGE_INVALID);
	assert_int_equal(purge_log_sequence(purges), 0);
}

static void test_a_slow_sync_blocks_nobody_and_gathers_a_group(void **state __attribute__((unused)))
{
	struct purge_rule one = rule(PURGE_BY_URL, "a.test/x");
	struct submission first, others[20];

	purge(PURGE_BY_URL, "a.test/earlier", false);
	sync_count = 0;
	hold_next_sync = true;
	submit(&first, &one, 1);
	sem_wait(&sync_reached);
	for (size_t i = 0; i < ARRAY_LENGTH(others); i++)
		submit(&others[i], &one, 1);
	purge_request_abandon(&others[0].request);
	purge_log_retire(purges, 0, 0);
	assert_int_equal(purge_log_status(purges).sequence, 1);
	assert_int_equal(purge_log_sequence(purges), 1);
	assert_int_equal(check("a.test/earlier", 0), PURGE_HARD);
	assert_int_equal(check("a.test/x", 0), PURGE_NONE);

	sem_post(&sync_released);
	assert_int_equal(await(&first), PURGE_DONE);
	for (size_t i = 1; i < ARRAY_LENGTH(others); i++) {
		assert_int_equal(await(&others[i]), PURGE_DONE);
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
		many[i] = rule(PURGE_BY_ZONE, "");
	hold_next_sync = true;
	submit(&first, many, 1);
	sem_wait(&sync_reached);
	submit(&second, many, ARRAY_LENGTH(many));
	submit(&third, many, 1);
	assert_int_equal(await(&third), PURGE_BUSY);
	sem_post(&sync_released);
	assert_int_equal(await(&first), PURGE_DONE);
	assert_int_equal(await(&second), PURGE_DONE);
}

static void test_a_failing_disk_fails_the_purge_and_recovers(void **state __attribute__((unused)))
{
	struct purge_rule one = rule(PURGE_BY_URL, "a.test/failed");
	struct submission submission;

	purge(PURGE_BY_URL, "a.test/before", false);
	write_error = ENOSPC;
	submit(&submission, &one, 1);
	assert_int_equal(await(&submission), PURGE_FAILED);
	assert_non_null(strstr(submission.request.error.text, "No space left on device"));
	write_error = 0;
	sync_error = EIO;
	submit(&submission, (struct purge_rule[]){ one, one, one }, 3);
	assert_int_equal(await(&submission), PURGE_FAILED);
	assert_int_equal(purge_log_sequence(purges), 1);

	sync_error = 0;
	assert_int_equal(purge(PURGE_BY_URL, "a.test/after", false), 2);
	open_log(directory);
	assert_int_equal(purge_log_sequence(purges), 2);
	assert_int_equal(check("a.test/before", 0), PURGE_HARD);
	assert_int_equal(check("a.test/after", 1), PURGE_HARD);
	assert_int_equal(check("a.test/failed", 0), PURGE_NONE);
}

static void test_a_second_opener_is_refused(void **state __attribute__((unused)))
{
	struct error error;

	assert_null(purge_log_open(directory, &error));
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
	assert_int_equal(truncate(path, 0), 0);
	write_journal(snapshot->bytes, size, 0);
	open_log(directory);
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
		open_log(directory);
		assert_int_equal(check("a.test/kept", 0), PURGE_HARD);
		assert_int_equal(check("a.test/next", 1), PURGE_HARD);
	}

	/* A power cut can leave the header behind a batch that was acknowledged. */
	assert_true(reopen_from(&after, after.size));
	assert_int_equal(check("a.test/torn", 1), PURGE_HARD);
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
	assert_null(purge_log_open(directory, &error));
	assert_non_null(strstr(error.text, "newer Ringside"));
	assert_int_equal(access(path, F_OK), 0);
}

static void test_rules_retire_only_after_the_lag(void **state __attribute__((unused)))
{
	purge_log_retire(purges, UINT64_MAX, 0);
	purge_numbered(0, 100);
	purge_log_retire(purges, UINT64_MAX, PURGE_RETIREMENT_LAG_MS);
	purge_log_retire(purges, UINT64_MAX, 2 * PURGE_RETIREMENT_LAG_MS - 1);
	settle();
	assert_int_equal(purge_log_status(purges).floor, 0);

	purge_log_retire(purges, 40, 2 * PURGE_RETIREMENT_LAG_MS);
	settle();
	assert_int_equal(purge_log_status(purges).rule_count, 61);
	for (int round = 0; round < 2; round++, open_log(directory)) {
		assert_int_equal(purge_log_status(purges).floor, 40);
		assert_int_equal(check("a.test/unrelated", 39), PURGE_HARD);
		assert_int_equal(check("a.test/unrelated", 40), PURGE_NONE);
		assert_int_equal(check_numbered(40, 40), PURGE_HARD);
	}
}

static void test_the_journal_shrinks_when_rules_retire(void **state __attribute__((unused)))
{
	purge_numbered(0, 100000);
	open_log(directory);
	for (size_t number = 0; number < 110000; number += 7)
		assert_int_equal(check_numbered(number, 0),
				 number < 100000 ? PURGE_HARD : PURGE_NONE);
	assert_true(journal_size() > (off_t)(2 * MIB));

	purge_log_retire(purges, 99990, 0);
	settle();
	assert_true(journal_size() < (off_t)(8 * KIB));
	open_log(directory);
	assert_int_equal(purge_log_sequence(purges), 100002);
	assert_int_equal(check_numbered(5, 0), PURGE_HARD);
	assert_int_equal(check_numbered(99995, 99990), PURGE_HARD);
	assert_int_equal(check("a.test/unrelated", 99990), PURGE_NONE);
}

static void test_repeats_take_no_room(void **state __attribute__((unused)))
{
	purge_numbered(0, 70000);
	for (int round = 0; round < 4; round++)
		purge_numbered(0, 70000);
	settle();
	assert_true(journal_size() < (off_t)(4 * MIB));
	open_log(directory);
	assert_int_equal(purge_log_status(purges).rule_count, 70001);
	assert_int_equal(check_numbered(0, 280000), PURGE_HARD);
	assert_int_equal(check_numbered(0, 280001), PURGE_NONE);
}

static void test_past_the_cap_the_oldest_objects_go(void **state __attribute__((unused)))
{
	open_log(NULL);
	purge_numbered(0, PURGE_MAX_RULES);
	assert_int_equal(check("a.test/unrelated", 0), PURGE_NONE);
	purge_numbered(PURGE_MAX_RULES, 1);

	struct purge_status status = purge_log_status(purges);

	assert_int_equal(status.floor, PURGE_MAX_RULES / 4);
	assert_int_equal(status.rule_count, status.sequence - status.floor);
	assert_int_equal(check_numbered(0, 0), PURGE_HARD);
	assert_int_equal(check("a.test/unrelated", status.floor - 1), PURGE_HARD);
	assert_int_equal(check("a.test/unrelated", status.floor), PURGE_NONE);
}

static void *check_the_latest_rule(void *missed)
{
	for (uint64_t sequence; (sequence = purge_log_sequence(purges)) < 20000;)
		if (sequence && check_numbered(sequence - 1, sequence - 1) != PURGE_HARD)
			*(atomic_bool *)missed = true;
	return NULL;
}

static void test_checks_see_every_rule_while_the_table_grows(void **state __attribute__((unused)))
{
	atomic_bool missed = false;
	pthread_t readers[2];

	open_log(NULL);
	for (size_t i = 0; i < ARRAY_LENGTH(readers); i++)
		pthread_create(&readers[i], NULL, check_the_latest_rule, &missed);
	for (size_t first = 0; first < 20000; first += 200)
		purge_numbered(first, 200);
	for (size_t i = 0; i < ARRAY_LENGTH(readers); i++)
		pthread_join(readers[i], NULL);
	assert_false(missed);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		fixture_test(test_what_each_kind_covers),
		fixture_test(test_unknown_tags_match_any_later_tag_rule),
		fixture_test(test_a_prefix_of_every_length),
		fixture_test(test_the_strongest_later_rule_wins),
		fixture_test(test_rules_that_cannot_match_are_refused),
		fixture_test(test_a_slow_sync_blocks_nobody_and_gathers_a_group),
		fixture_test(test_a_full_queue_refuses),
		fixture_test(test_a_failing_disk_fails_the_purge_and_recovers),
		fixture_test(test_a_second_opener_is_refused),
		fixture_test(test_a_torn_tail_is_dropped),
		fixture_test(test_any_damage_starts_a_new_identity),
		fixture_test(test_a_newer_format_is_left_alone),
		fixture_test(test_rules_retire_only_after_the_lag),
		fixture_test(test_the_journal_shrinks_when_rules_retire),
		fixture_test(test_repeats_take_no_room),
		fixture_test(test_past_the_cap_the_oldest_objects_go),
		fixture_test(test_checks_see_every_rule_while_the_table_grows),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}

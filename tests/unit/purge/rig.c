#include "purge/rig.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static struct loop *loop;
struct purge_log *purges;
char purge_directory[32], journal_path[64];

void open_log(const char *where)
{
	struct error error;

	purge_log_close(purges);
	purges = purge_log_open(where, &error);
	if (!purges)
		fail_msg("%s", error.text);
}

void close_log(void)
{
	purge_log_close(purges);
	purges = NULL;
}

int purge_rig_start(void **state __attribute__((unused)))
{
	struct error error;

	strcpy(purge_directory, "/tmp/ringside-XXXXXX");
	assert_non_null(mkdtemp(purge_directory));
	snprintf(journal_path, sizeof(journal_path), "%s/purge.journal", purge_directory);
	loop = loop_create(&error);
	open_log(purge_directory);
	return 0;
}

int purge_rig_stop(void **state __attribute__((unused)))
{
	close_log();
	loop_destroy(loop);
	unlink(journal_path);
	unlink(arena_printf(table_arena(), "%s.damaged", journal_path).data);
	unlink(arena_printf(table_arena(), "%s/purge.lock", purge_directory).data);
	return rmdir(purge_directory);
}

static void note_done(struct task *task)
{
	CONTAINER_OF(task, struct submission, task)->done = true;
	loop_stop();
}

void submit_rules(struct submission *submission, const struct purge_rule *rules, size_t count)
{
	submission->done = false;
	task_init(&submission->task, note_done);
	purge_log_submit(purges, &submission->request, rules, count, &submission->task);
}

enum purge_result await_result(struct submission *submission)
{
	while (!submission->done)
		loop_run();
	return submission->request.result;
}

struct purge_rule make_rule(enum purge_kind kind, const char *text)
{
	return (struct purge_rule){ .kind = kind,
				    .zone = SLICE(ZONE),
				    .text = slice_from_string(text) };
}

static uint64_t purge_all(const struct purge_rule *rules, size_t count)
{
	struct submission submission;

	submit_rules(&submission, rules, count);
	assert_int_equal(await_result(&submission), PURGE_DONE);
	return submission.request.sequence;
}

uint64_t purge(enum purge_kind kind, const char *text, bool soft)
{
	struct purge_rule one = make_rule(kind, text);

	one.soft = soft;
	return purge_all(&one, 1);
}

enum purge_effect check_url(const char *url, uint64_t sequence)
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

void purge_numbered(size_t first, size_t count)
{
	enum {
		STEP = 20000
	};
	static struct purge_rule rules[STEP];
	static numbered_url urls[STEP];

	for (size_t done = 0; done < count; done += STEP) {
		for (size_t i = 0; i < MIN(count - done, STEP); i++)
			rules[i] =
				make_rule(PURGE_BY_PREFIX, number_url(urls[i], first + done + i));
		purge_all(rules, MIN(count - done, STEP));
	}
}

enum purge_effect check_numbered(size_t number, uint64_t sequence)
{
	numbered_url url;

	number_url(url, number);
	return check_url(strcat(url, "file.ts"), sequence);
}

void settle_log(void)
{
	purge(PURGE_BY_TAG, "settle", false);
	purge(PURGE_BY_TAG, "settle", false);
}

/* A purge log in a folder of its own, and short ways to add rules to it and to check them. */
#pragma once

#include "purge/purge.h"
#include "support/table.h"

#define ZONE "shop"

#define fixture_test(test) cmocka_unit_test_setup_teardown(test, purge_rig_start, purge_rig_stop)

extern struct purge_log *purges;
extern char purge_directory[32], journal_path[64];

int purge_rig_start(void **state);
int purge_rig_stop(void **state);

/* Replaces `purges`. `where` is NULL for memory. */
void open_log(const char *where);
void close_log(void);

struct submission {
	struct purge_request request;
	struct task task;
	bool done;
};

void submit_rules(struct submission *submission, const struct purge_rule *rules, size_t count);
enum purge_result await_result(struct submission *submission);
struct purge_rule make_rule(enum purge_kind kind, const char *text);

/* Waits, and gives the rule's sequence. */
uint64_t purge(enum purge_kind kind, const char *text, bool soft);

/* For an object of ZONE without tags. */
enum purge_effect check_url(const char *url, uint64_t sequence);

/* A prefix for each number, and an object under it. */
void purge_numbered(size_t first, size_t count);
enum purge_effect check_numbered(size_t number, uint64_t sequence);

/* Tidying follows each commit, so after two more the first has been tidied. */
void settle_log(void);

/* The audit log: a JSON line for each subject of an attempt, in a file or else on standard error.
 */
#pragma once

#include <jansson.h>

#include "node/opener.h"

struct audit_log {
	struct opener *opener;
	int fd; /* -1 without a file */
	json_t *recent; /* the latest lines of attempts that succeeded, newest first */
};

/* Any of the strings may be NULL. */
struct audit_attempt {
	const struct address *client;
	const char *token, *action;
	unsigned status;
	const char *fault_code;
};

/* `path` and `opener` may be NULL. False, with errno, if it fails; it needs closing either way. */
bool audit_log_open(struct audit_log *log, const char *path, struct opener *opener);
void audit_log_close(struct audit_log *log);

/* A line for each of `subjects`, which may be NULL. `path` may differ from the last. It waits. */
void audit_log_record(struct audit_log *log, const char *path, const struct audit_attempt *attempt,
		      const json_t *subjects);

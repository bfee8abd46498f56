/* What the daemon asks of the operating system for the whole process. */
#pragma once

#include <sys/types.h>

#include "base/error.h"

/* Raises the descriptor limit, ignores SIGPIPE and tunes malloc. Before the first thread. */
void process_prepare(void);

uint64_t process_descriptor_limit(void);

/* How many cores the affinity mask allows; at least 1. */
unsigned process_allowed_cores(void);

struct process_user {
	const char *name; /* NULL if the process stays who it is */
	uid_t uid;
	gid_t gid;
};

/* `name` may be NULL. Fails unless the process is that user already, or root. */
bool process_find_user(struct process_user *user, const char *name, struct error *error);

/* For all threads and for good. */
bool process_become(const struct process_user *user, struct error *error);

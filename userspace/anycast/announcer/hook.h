/* The operator's commands for changes of the route. One runs at a time, and none is waited for. */
#pragma once

#include <sys/types.h>

#include "anycast/part.h"

/* A zeroed one runs nothing. */
struct hook {
	pid_t pid; /* also of its process group */
	const char *program;
	int64_t deadline_ms;
};

/* Kills the running one first, which could otherwise finish later and undo this one's work. */
void hook_start(struct hook *hook, const struct config_anycast *settings,
		const struct anycast_report *route);

/* Collects children that have ended, and kills a hook that is overdue. */
void hook_tend(struct hook *hook);

/*
 * Tells a hung origin from one with slow URLs, such as idle long polls, which look the same until
 * something else is asked. A check asks for the head of "/", and any answer will do.
 */
#pragma once

#include "origin/group.h"

/* Settles the doubts of the origin's breaker, by itself and on this thread. */
void origin_check_start(struct origin *origin, struct slice client_host);

/* Those of this thread. */
void origin_checks_cancel(void);

enum origin_check_kind {
	ORIGIN_CHECK_NONE,
	ORIGIN_CHECK_HANG, /* fails on a 502, 503 or 504 if another origin could take over */
	ORIGIN_CHECK_HEALTH, /* see probe.h; it gets any response as it is */
};

/* In fetch.c: an unsigned fetch from this one origin, whatever its breaker says. */
struct origin_fetch *origin_fetch_start_check(struct origin *origin, enum origin_check_kind kind,
					      const struct http_request *request,
					      struct task *consumer);

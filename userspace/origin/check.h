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

/* In fetch.c: an unsigned fetch from this one origin, whatever its breaker says. */
struct origin_fetch *origin_fetch_start_check(struct origin *origin,
					      const struct http_request *request,
					      struct task *consumer);

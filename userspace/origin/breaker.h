/*
 * Stops requests to an origin that keeps failing, except for a probe now and then. All threads
 * share it without a lock. A zeroed breaker is closed.
 */
#pragma once

#include <stdatomic.h>

#include "base/macros.h"

#define BREAKER_FAILURES 5
#define BREAKER_FIRST_DELAY_MS 1000
#define BREAKER_LONGEST_DELAY_MS 8000

struct breaker {
	_Atomic uint64_t failures; /* in a row */
	_Atomic int64_t probe_at_ms, delay_ms;
};

bool breaker_is_open(const struct breaker *breaker);

/* Whether to try the origin. A probe that never reports back holds nothing up. */
bool breaker_admit(struct breaker *breaker, int64_t now_ms);

/* Each is true when it changed the state. */
bool breaker_succeed(struct breaker *breaker);
bool breaker_fail(struct breaker *breaker, int64_t now_ms);

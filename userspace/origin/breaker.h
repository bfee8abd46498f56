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
	_Atomic uint64_t subjects[BREAKER_FAILURES]; /* of those failures; 0 where free */
	_Atomic uint64_t doubts, doubted[BREAKER_FAILURES]; /* likewise, for breaker_doubt() */
	_Atomic int64_t probe_at_ms, delay_ms;
};

bool breaker_is_open(const struct breaker *breaker);

/* Whether to try the origin. A probe that never reports back holds nothing up. */
bool breaker_admit(struct breaker *breaker, int64_t now_ms);

/* True when that closed it. */
bool breaker_succeed(struct breaker *breaker);

/*
 * True when that opened it. `subject` names what was asked for, if that may be what is broken: it
 * then counts once until the next success. It is 0 if only the origin can be to blame.
 */
bool breaker_fail(struct breaker *breaker, uint64_t subject, int64_t now_ms);

/*
 * Notes a subject that was too slow, which never opens it. True for the one caller that must now
 * find out whether the origin answers at all, and then call breaker_settle_doubts().
 */
bool breaker_doubt(struct breaker *breaker, uint64_t subject);

/* True when that opened it, which it does not if there has been a success meanwhile. */
bool breaker_settle_doubts(struct breaker *breaker, bool is_dead, int64_t now_ms);

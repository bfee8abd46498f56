#include "origin/breaker.h"

bool breaker_is_open(const struct breaker *breaker)
{
	return breaker->failures >= BREAKER_FAILURES;
}

bool breaker_admit(struct breaker *breaker, int64_t now_ms)
{
	if (!breaker_is_open(breaker))
		return true;

	int64_t due_ms = breaker->probe_at_ms;
	int64_t delay_ms = breaker->delay_ms;

	delay_ms = MIN(2 * delay_ms, BREAKER_LONGEST_DELAY_MS);
	if (now_ms < due_ms ||
	    !atomic_compare_exchange_strong(&breaker->probe_at_ms, &due_ms, now_ms + delay_ms))
		return false;
	breaker->delay_ms = delay_ms;
	return true;
}

bool breaker_succeed(struct breaker *breaker)
{
	/* Reading first keeps a healthy origin's cache line shared. */
	if (!breaker->failures)
		return false;

	bool was_open = atomic_exchange(&breaker->failures, 0) >= BREAKER_FAILURES;

	for (size_t i = 0; i < ARRAY_LENGTH(breaker->subjects); i++)
		breaker->subjects[i] = 0;
	return was_open;
}

/* Notes a subject, and is true if it was noted already. */
static bool has_failed_before(struct breaker *breaker, uint64_t subject)
{
	for (size_t i = 0; i < ARRAY_LENGTH(breaker->subjects); i++) {
		uint64_t found = 0;

		if (atomic_compare_exchange_strong(&breaker->subjects[i], &found, subject))
			return false;
		if (found == subject)
			return true;
	}
	return false;
}

bool breaker_fail(struct breaker *breaker, uint64_t subject, int64_t now_ms)
{
	if (subject && has_failed_before(breaker, subject))
		return false;
	/* Set before the count, so that no thread sees it open with an old schedule. */
	if (!breaker_is_open(breaker)) {
		breaker->delay_ms = BREAKER_FIRST_DELAY_MS;
		breaker->probe_at_ms = now_ms + BREAKER_FIRST_DELAY_MS;
	}
	return ++breaker->failures == BREAKER_FAILURES;
}

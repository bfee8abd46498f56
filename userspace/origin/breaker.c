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

static void forget(_Atomic uint64_t subjects[BREAKER_FAILURES])
{
	for (size_t i = 0; i < BREAKER_FAILURES; i++)
		subjects[i] = 0;
}

/* Returns how many there were. */
static uint64_t forget_doubts(struct breaker *breaker)
{
	uint64_t doubts = atomic_exchange(&breaker->doubts, 0);

	forget(breaker->doubted);
	return doubts;
}

bool breaker_succeed(struct breaker *breaker)
{
	/* Reading first keeps a healthy origin's cache line shared. */
	if (!breaker->failures && !breaker->doubts)
		return false;

	bool was_open = atomic_exchange(&breaker->failures, 0) >= BREAKER_FAILURES;

	forget(breaker->subjects);
	forget_doubts(breaker);
	return was_open;
}

/* Notes a subject, and is true if it was noted already. */
static bool is_noted(_Atomic uint64_t subjects[BREAKER_FAILURES], uint64_t subject)
{
	for (size_t i = 0; i < BREAKER_FAILURES; i++) {
		uint64_t found = 0;

		if (atomic_compare_exchange_strong(&subjects[i], &found, subject))
			return false;
		if (found == subject)
			return true;
	}
	return false;
}

/* Comes before the count is raised, so that no thread sees it open with an old schedule. */
static void schedule_first_probe(struct breaker *breaker, int64_t now_ms)
{
	if (breaker_is_open(breaker))
		return;
	breaker->delay_ms = BREAKER_FIRST_DELAY_MS;
	breaker->probe_at_ms = now_ms + BREAKER_FIRST_DELAY_MS;
}

bool breaker_fail(struct breaker *breaker, uint64_t subject, int64_t now_ms)
{
	if (subject && is_noted(breaker->subjects, subject))
		return false;
	schedule_first_probe(breaker, now_ms);
	return ++breaker->failures == BREAKER_FAILURES;
}

bool breaker_doubt(struct breaker *breaker, uint64_t subject)
{
	return !breaker_is_open(breaker) && !is_noted(breaker->doubted, subject) &&
	       ++breaker->doubts == BREAKER_FAILURES;
}

bool breaker_settle_doubts(struct breaker *breaker, bool is_dead, int64_t now_ms)
{
	if (forget_doubts(breaker) < BREAKER_FAILURES || !is_dead)
		return false;
	schedule_first_probe(breaker, now_ms);
	return atomic_exchange(&breaker->failures, BREAKER_FAILURES) < BREAKER_FAILURES;
}

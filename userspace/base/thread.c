#include "base/thread.h"

#include <signal.h>
#include <string.h>

bool thread_start(pthread_t *thread, const char *name, void *(*run)(void *argument), void *argument,
		  struct error *error)
{
	/* A fault that is blocked ends the process without a sanitizer's or debugger's report. */
	static const int faults[] = { SIGSEGV, SIGBUS, SIGFPE, SIGILL };
	sigset_t all, previous;

	sigfillset(&all);
	for (size_t i = 0; i < ARRAY_LENGTH(faults); i++)
		sigdelset(&all, faults[i]);
	pthread_sigmask(SIG_SETMASK, &all, &previous);

	int cause = pthread_create(thread, NULL, run, argument);

	pthread_sigmask(SIG_SETMASK, &previous, NULL);
	if (cause)
		return error_set(error,
				 "cannot start the %s thread: %s; raise the limit on processes",
				 name, strerror(cause));
	pthread_setname_np(*thread, name);
	return true;
}

bool thread_wait_until(pthread_cond_t *condition, pthread_mutex_t *lock, int64_t deadline_ms)
{
	struct timespec deadline = { deadline_ms / 1000, deadline_ms % 1000 * 1000000 };

	return pthread_cond_clockwait(condition, lock, CLOCK_MONOTONIC, &deadline) == 0;
}

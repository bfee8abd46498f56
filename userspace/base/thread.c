#include "base/thread.h"

#include <semaphore.h>
#include <signal.h>
#include <string.h>

struct launch {
	const char *name;
	void *(*run)(void *argument);
	void *argument;
	sem_t named;
};

/* A thread names itself, so that none of its work is done under its starter's name. */
static void *begin(void *shared)
{
	struct launch *launch = shared;
	void *(*run)(void *argument) = launch->run;
	void *argument = launch->argument;

	pthread_setname_np(pthread_self(), launch->name);
	sem_post(&launch->named);
	return run(argument);
}

bool thread_start(pthread_t *thread, const char *name, void *(*run)(void *argument), void *argument,
		  struct error *error)
{
	/* A fault that is blocked ends the process without a sanitizer's or debugger's report. */
	static const int faults[] = { SIGSEGV, SIGBUS, SIGFPE, SIGILL };
	struct launch launch = { .name = name, .run = run, .argument = argument };
	sigset_t all, previous;

	sem_init(&launch.named, 0, 0);
	sigfillset(&all);
	for (size_t i = 0; i < ARRAY_LENGTH(faults); i++)
		sigdelset(&all, faults[i]);
	pthread_sigmask(SIG_SETMASK, &all, &previous);

	int cause = pthread_create(thread, NULL, begin, &launch);

	pthread_sigmask(SIG_SETMASK, &previous, NULL);
	while (!cause && sem_wait(&launch.named) != 0)
		continue;
	sem_destroy(&launch.named);
	if (cause)
		return error_set(error,
				 "cannot start the %s thread: %s; raise the limit on processes",
				 name, strerror(cause));
	return true;
}

bool thread_wait_until(pthread_cond_t *condition, pthread_mutex_t *lock, int64_t deadline_ms)
{
	struct timespec deadline = { deadline_ms / 1000, deadline_ms % 1000 * 1000000 };

	return pthread_cond_clockwait(condition, lock, CLOCK_MONOTONIC, &deadline) == 0;
}

/* Threads that do their work away from the loops. */
#pragma once

#include <pthread.h>

#include "base/error.h"

/* The thread takes no signals but its own faults. `name` has at most 15 characters. */
bool thread_start(pthread_t *thread, const char *name, void *(*run)(void *argument), void *argument,
		  struct error *error);

/* Waits for a signal, at most until `deadline_ms` on the monotonic clock. False once that is past.
 */
bool thread_wait_until(pthread_cond_t *condition, pthread_mutex_t *lock, int64_t deadline_ms);

/*
 * The threads that wait for one disk on behalf of the workers. Their number is the disk's cap on
 * reads in flight, and checksums of cold records are computed there too.
 */
#pragma once

#include <pthread.h>

#include "store/store.h"

#define READERS_MAX_THREADS 16

struct readers {
	pthread_mutex_t lock;
	pthread_cond_t work;
	pthread_t threads[READERS_MAX_THREADS];
	size_t thread_count;
	atomic_size_t job_count; /* waiting or running */

	/* Under the lock: */
	struct list jobs;
	int64_t progress_ms; /* when a thread last took one */
	bool stopping;
};

void readers_init(struct readers *readers);
bool readers_start(struct store_disk *disk, struct error *error);

/* Asks the threads to end. */
void readers_stop(struct readers *readers);

/* Every thread is busy, so one more read would have to wait its turn. */
static inline bool readers_are_saturated(const struct readers *readers)
{
	return readers->job_count >= readers->thread_count;
}

/* Makes `read` PENDING, unless too many are waiting or the disk has stopped answering. */
void readers_submit(struct store_disk *disk, struct store_read *read, const struct store_key *key,
		    unsigned flags, struct task *done);

/* From the thread that submitted it. */
void readers_abandon(struct store_read_job *job);

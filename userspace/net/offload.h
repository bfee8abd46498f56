/* Helper threads, at low priority, for work that would stall a loop. */
#pragma once

#include "net/loop.h"

struct offload;

struct offload_job {
	struct list link;
	struct wakeup done;
	void (*work)(struct offload_job *job);
};

struct offload *offload_create(unsigned threads, struct error *error);

/* Finishes the jobs that are queued. Their loops must still exist. */
void offload_destroy(struct offload *offload);

/*
 * Runs `work` on a helper, then schedules `done` on the calling thread's loop. A job cannot be
 * cancelled, and `done` must not free it for any other reason in between. The caller bounds how
 * many it queues.
 */
void offload_submit(struct offload *offload, struct offload_job *job,
		    void (*work)(struct offload_job *job), struct task *done);

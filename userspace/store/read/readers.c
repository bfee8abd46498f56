#include "store/read/readers.h"

#include <stdlib.h>

#include "base/clock.h"
#include "base/thread.h"
#include "store/internal.h"
#include "store/read/read.h"

#define WAITING_PER_THREAD 256
/* With every thread stuck for this long, the origin is the faster way. */
#define STUCK_MS 5000

enum job_state {
	JOB_WAITING,
	JOB_RUNNING,
	JOB_ABANDONED, /* while running: its thread frees it */
	JOB_FINISHED,
};

struct store_read_job {
	struct list link;
	struct store_disk *disk;
	struct store_key key;
	unsigned flags;
	enum job_state state; /* under the readers' lock */
	struct store_read result;
	struct store_read *read;
	struct task *done;
	struct task deliver;
	struct wakeup wakeup;
};

static void job_destroy(struct store_read_job *job)
{
	blob_drop(job->result.blob);
	free(job);
}

static void deliver(struct task *task)
{
	struct store_read_job *job = CONTAINER_OF(task, struct store_read_job, deliver);

	*job->read = job->result;
	task_schedule(job->done);
	free(job);
}

static void *run(void *argument)
{
	struct store_disk *disk = argument;
	struct readers *readers = &disk->readers;

	pthread_mutex_lock(&readers->lock);
	while (!readers->stopping) {
		struct list *link = list_pop(&readers->jobs);

		if (!link) {
			pthread_cond_wait(&readers->work, &readers->lock);
			continue;
		}

		struct store_read_job *job = CONTAINER_OF(link, struct store_read_job, link);

		job->state = JOB_RUNNING;
		readers->progress_ms = clock_monotonic_ms();
		pthread_mutex_unlock(&readers->lock);
		read_waiting(disk->store, &job->key, job->flags, &job->result);
		pthread_mutex_lock(&readers->lock);
		readers->job_count--;
		if (job->state == JOB_ABANDONED) {
			job_destroy(job);
		} else {
			job->state = JOB_FINISHED;
			wakeup_send(&job->wakeup);
		}
	}
	pthread_mutex_unlock(&readers->lock);
	return NULL;
}

void readers_init(struct readers *readers)
{
	pthread_mutex_init(&readers->lock, NULL);
	pthread_cond_init(&readers->work, NULL);
	list_init(&readers->jobs);
}

bool readers_start(struct store_disk *disk, struct error *error)
{
	static const size_t wanted[] = {
		[STORE_TIER_RAM] = 4,
		[STORE_TIER_SSD] = READERS_MAX_THREADS,
		[STORE_TIER_HDD] = 8,
	};
	struct readers *readers = &disk->readers;

	for (; readers->thread_count < wanted[disk->tier]; readers->thread_count++)
		if (!thread_start(&readers->threads[readers->thread_count], "store-read", run, disk,
				  error))
			return false;
	return true;
}

void readers_stop(struct readers *readers)
{
	pthread_mutex_lock(&readers->lock);
	readers->stopping = true;
	pthread_cond_broadcast(&readers->work);
	pthread_mutex_unlock(&readers->lock);
}

static bool enqueue(struct readers *readers, struct store_read_job *job)
{
	int64_t now_ms = clock_monotonic_ms();

	pthread_mutex_lock(&readers->lock);
	if (!readers_are_saturated(readers))
		readers->progress_ms = now_ms;

	bool taken = readers->job_count < readers->thread_count * WAITING_PER_THREAD &&
		     now_ms - readers->progress_ms < STUCK_MS;

	if (taken) {
		list_append(&readers->jobs, &job->link);
		readers->job_count++;
	}
	pthread_mutex_unlock(&readers->lock);
	if (taken)
		pthread_cond_signal(&readers->work);
	return taken;
}

void readers_submit(struct store_disk *disk, struct store_read *read, const struct store_key *key,
		    unsigned flags, struct task *done)
{
	struct store_read_job *job = malloc(sizeof(*job));

	if (!job)
		return;
	*job = (struct store_read_job){
		.disk = disk, .key = *key, .flags = flags, .read = read, .done = done
	};
	task_init(&job->deliver, deliver);
	wakeup_init(&job->wakeup, &job->deliver);
	if (!enqueue(&disk->readers, job)) {
		disk->counters.busy_reads++;
		free(job);
		return;
	}
	read->state = STORE_READ_PENDING;
	read->job = job;
}

void readers_abandon(struct store_read_job *job)
{
	struct readers *readers = &job->disk->readers;

	pthread_mutex_lock(&readers->lock);

	enum job_state state = job->state;

	job->state = JOB_ABANDONED;
	if (state == JOB_WAITING) {
		list_remove(&job->link);
		readers->job_count--;
	}
	pthread_mutex_unlock(&readers->lock);
	if (state == JOB_RUNNING)
		return;
	wakeup_cancel(&job->wakeup);
	task_cancel(&job->deliver);
	job_destroy(job);
}

#include "store/read/readers.h"

#include <stdlib.h>

#include "base/clock.h"
#include "base/thread.h"
#include "store/internal.h"
#include "store/read/ahead.h"

#define WARM_THREADS 2
/* With every read stuck for this long, the origin is the faster way. */
#define STUCK_MS 5000
/* After so many reads that led nowhere, a hard disk gets several small ones at once to reorder. */
#define LONE_READS_TO_OVERLAP 128

enum job_state {
	JOB_WARM,
	JOB_COLD,
	JOB_RUNNING,
};

/* One read, for all who wait for that record. */
struct job {
	struct elevator_request place; /* its link also serves the list of warm jobs */
	struct list in_bucket;
	struct list waiters;
	struct read_request request;
	uint64_t lap;
	bool is_small;
	enum job_state state;
};

struct store_read_job {
	struct list link;
	struct store_disk *disk;
	struct job *job; /* under the readers' lock; NULL once `result` is there */
	struct store_read result;
	struct store_read *read;
	struct task *done;
	struct task deliver;
	struct wakeup wakeup;
};

static bool has_arm(const struct store_disk *disk)
{
	return disk->tier == STORE_TIER_HDD;
}

static struct list *bucket_of(struct readers *readers, uint64_t offset)
{
	return &readers->buckets[(offset * 0x9e3779b97f4a7c15 >> 32) % READERS_BUCKETS];
}

static void deliver(struct task *task)
{
	struct store_read_job *waiter = CONTAINER_OF(task, struct store_read_job, deliver);

	*waiter->read = waiter->result;
	task_schedule(waiter->done);
	free(waiter);
}

/* Frees a job that is in no queue. */
static void finish(struct job *job, const struct store_read *result)
{
	list_for_each(link, &job->waiters) {
		struct store_read_job *waiter = CONTAINER_OF(link, struct store_read_job, link);

		waiter->job = NULL;
		waiter->result = *result;
		if (result->blob)
			blob_hold(result->blob);
		wakeup_send(&waiter->wakeup);
	}
	list_remove(&job->in_bucket);
	free(job);
}

static void leave_queue(struct readers *readers, struct job *job)
{
	list_remove(&job->place.link);
	readers->cold_count -= job->state == JOB_COLD;
}

static bool is_stuck(const struct readers *readers, int64_t now_ms)
{
	return readers->running_cold == readers->max_cold &&
	       now_ms - readers->progress_ms >= STUCK_MS;
}

/* False if it needs the disk, and that is stuck; or if the threads are ending. */
static bool enter_queue(struct store_disk *disk, struct job *job, bool is_resident)
{
	struct readers *readers = &disk->readers;

	job->place.since_ms = clock_monotonic_ms();
	if (readers->stopping)
		return false;
	if (is_resident) {
		job->state = JOB_WARM;
		list_append(&readers->warm, &job->place.link);
	} else if (is_stuck(readers, job->place.since_ms)) {
		disk->counters.busy_reads++;
		return false;
	} else {
		job->state = JOB_COLD;
		list_append(&readers->cold.requests, &job->place.link);
		readers->cold_count++;
	}
	return true;
}

static void run_warm(struct store_disk *disk, struct job *job)
{
	struct readers *readers = &disk->readers;
	struct read_request request = job->request;
	struct fetch_result found = { 0 };
	bool was_shelved = shelf_has(disk, job->place.offset, job->lap);

	job->state = JOB_RUNNING;
	pthread_mutex_unlock(&readers->lock);

	bool is_done = read_from_memory(disk->store, &request, &found);

	pthread_mutex_lock(&readers->lock);
	/* It may have been read ahead meanwhile. What was on the shelf before is of no use. */
	if (is_done || list_is_empty(&job->waiters) ||
	    !enter_queue(disk, job, !was_shelved && shelf_has(disk, job->place.offset, job->lap)))
		finish(job, &found.read);
	blob_drop(found.read.blob);
}

static void run_cold(struct store_disk *disk, struct job *job)
{
	struct readers *readers = &disk->readers;
	struct read_request request = job->request;
	struct fetch_result found = { 0 };
	struct fetch_target target;

	pthread_mutex_unlock(&readers->lock);

	bool was_read = read_waiting(disk->store, &request, &target, &found);

	pthread_mutex_lock(&readers->lock);

	bool goes_on =
		was_read && has_arm(disk) && target.disk == disk && !list_is_empty(&job->waiters);

	request = job->request;
	finish(job, &found.read);
	if (goes_on) {
		pthread_mutex_unlock(&readers->lock);
		goes_on = ahead_read(&request, &target, &found);
		pthread_mutex_lock(&readers->lock);
	}
	blob_drop(found.read.blob);
	readers->lone_reads = goes_on ? 0 : MIN(readers->lone_reads + 1, LONE_READS_TO_OVERLAP);
	readers->running_cold--;
	readers->cold_count--;
	turn_end(&readers->turn);
}

static struct job *take_cold(struct store_disk *disk)
{
	struct readers *readers = &disk->readers;
	struct elevator *cold = &readers->cold;
	int64_t now_ms = clock_monotonic_ms();

	if (list_is_empty(&cold->requests) || readers->running_cold == readers->max_cold ||
	    !turn_admits_read(&readers->turn, now_ms))
		return NULL;

	struct job *job = has_arm(disk)
				  ? CONTAINER_OF(elevator_choose(cold, now_ms), struct job, place)
				  : CONTAINER_OF(cold->requests.next, struct job, place.link);

	elevator_take(cold, &job->place, now_ms);
	if (has_arm(disk) && !(job->is_small && readers->lone_reads == LONE_READS_TO_OVERLAP))
		turn_take(&readers->turn, now_ms);
	job->state = JOB_RUNNING;
	job->place.since_ms = now_ms;
	readers->running_cold++;
	readers->progress_ms = now_ms;
	/* Another thread takes the next, or else watches that this one does not hang. */
	if (!list_is_empty(&cold->requests))
		pthread_cond_signal(&readers->work);
	return job;
}

static void *run(void *argument)
{
	struct store_disk *disk = argument;
	struct readers *readers = &disk->readers;

	pthread_mutex_lock(&readers->lock);
	while (!readers->stopping) {
		struct list *warm = list_pop(&readers->warm);
		struct job *cold = warm ? NULL : take_cold(disk);

		if (warm)
			run_warm(disk, CONTAINER_OF(warm, struct job, place.link));
		else if (cold)
			run_cold(disk, cold);
		else if (list_is_empty(&readers->cold.requests))
			pthread_cond_wait(&readers->work, &readers->lock);
		else
			thread_wait_until(&readers->work, &readers->lock,
					  clock_monotonic_ms() + TURN_PATIENCE_MS / 4);
	}
	pthread_mutex_unlock(&readers->lock);
	shelf_expire(disk, INT64_MAX);
	return NULL;
}

void readers_init(struct readers *readers)
{
	pthread_mutex_init(&readers->lock, NULL);
	pthread_cond_init(&readers->work, NULL);
	pthread_cond_init(&readers->turn.ended, NULL);
	for (size_t i = 0; i < READERS_BUCKETS; i++)
		list_init(&readers->buckets[i]);
	list_init(&readers->warm);
	list_init(&readers->cold.requests);
	shelf_init(&readers->shelf);
}

bool readers_start(struct store_disk *disk, struct error *error)
{
	static const size_t in_flight[] = {
		[STORE_TIER_RAM] = 4,
		[STORE_TIER_SSD] = READERS_MAX_THREADS - WARM_THREADS,
		[STORE_TIER_HDD] = 4,
	};
	struct readers *readers = &disk->readers;

	readers->max_cold = in_flight[disk->tier];
	for (; readers->thread_count < readers->max_cold + WARM_THREADS; readers->thread_count++)
		if (!thread_start(&readers->threads[readers->thread_count], "store-read", run, disk,
				  error))
			return false;
	return true;
}

static void refuse_all(struct readers *readers, struct list *queue)
{
	list_for_each(link, queue) {
		struct job *job = CONTAINER_OF(link, struct job, place.link);

		leave_queue(readers, job);
		finish(job, &(struct store_read){ 0 });
	}
}

void readers_stop(struct readers *readers)
{
	pthread_mutex_lock(&readers->lock);
	readers->stopping = true;
	refuse_all(readers, &readers->warm);
	refuse_all(readers, &readers->cold.requests);
	pthread_cond_broadcast(&readers->work);
	pthread_mutex_unlock(&readers->lock);
}

bool readers_are_stuck(struct readers *readers)
{
	pthread_mutex_lock(&readers->lock);

	bool stuck = is_stuck(readers, clock_monotonic_ms());

	pthread_mutex_unlock(&readers->lock);
	return stuck;
}

static struct job *find_job(const struct fetch_target *target, const struct read_request *request)
{
	list_for_each(link, bucket_of(&target->disk->readers, target->offset)) {
		struct job *job = CONTAINER_OF(link, struct job, in_bucket);

		if (job->place.offset == target->offset && job->lap == target->lap &&
		    !((job->request.flags ^ request->flags) & STORE_READ_EXTENT) &&
		    memcmp(&job->request.key, &request->key, sizeof(request->key)) == 0)
			return job;
	}
	return NULL;
}

/* A read that hangs, or waits behind those that do, gets no more company. */
static struct job *join_job(struct store_disk *disk, struct job *job,
			    const struct read_request *request)
{
	int64_t now_ms = clock_monotonic_ms();

	if ((job->state == JOB_RUNNING && now_ms - job->place.since_ms >= STUCK_MS) ||
	    (job->state == JOB_COLD && is_stuck(&disk->readers, now_ms))) {
		disk->counters.busy_reads++;
		return NULL;
	}
	job->request.more_bytes = MAX(job->request.more_bytes, request->more_bytes);
	disk->counters.merged_reads++;
	return job;
}

static struct job *create_job(const struct fetch_target *target, const struct read_request *request,
			      bool is_resident)
{
	struct store_disk *disk = target->disk;
	struct job *job = malloc(sizeof(*job));

	if (!job)
		return NULL;
	*job = (struct job){ .place.offset = target->offset,
			     .request = *request,
			     .lap = target->lap,
			     .is_small = target->size < INDEX_EXACT_PAGES * FORMAT_PAGE_BYTES };
	if (!enter_queue(disk, job, is_resident || shelf_has(disk, target->offset, target->lap))) {
		free(job);
		return NULL;
	}
	list_init(&job->waiters);
	list_append(bucket_of(&disk->readers, target->offset), &job->in_bucket);
	return job;
}

void readers_submit(const struct fetch_target *target, const struct read_request *request,
		    bool is_resident, struct store_read *read, struct task *done)
{
	struct store_disk *disk = target->disk;
	struct readers *readers = &disk->readers;
	struct store_read_job *waiter = malloc(sizeof(*waiter));

	if (!waiter)
		return;
	*waiter = (struct store_read_job){ .disk = disk, .read = read, .done = done };
	task_init(&waiter->deliver, deliver);
	wakeup_init(&waiter->wakeup, &waiter->deliver);
	pthread_mutex_lock(&readers->lock);

	struct job *job = find_job(target, request);

	job = job ? join_job(disk, job, request) : create_job(target, request, is_resident);
	waiter->job = job;
	if (job)
		list_append(&job->waiters, &waiter->link);
	pthread_mutex_unlock(&readers->lock);
	if (!job) {
		free(waiter);
		return;
	}
	pthread_cond_signal(&readers->work);
	read->state = STORE_READ_PENDING;
	read->job = waiter;
}

void readers_abandon(struct store_read_job *waiter)
{
	struct readers *readers = &waiter->disk->readers;

	pthread_mutex_lock(&readers->lock);

	struct job *job = waiter->job;

	if (job)
		list_remove(&waiter->link);
	if (job && job->state != JOB_RUNNING && list_is_empty(&job->waiters)) {
		leave_queue(readers, job);
		finish(job, &waiter->result);
	}
	pthread_mutex_unlock(&readers->lock);
	wakeup_cancel(&waiter->wakeup);
	task_cancel(&waiter->deliver);
	blob_drop(waiter->result.blob);
	free(waiter);
}

void readers_note_read_ahead(struct store_disk *disk, uint64_t offset)
{
	struct readers *readers = &disk->readers;

	pthread_mutex_lock(&readers->lock);
	readers->ahead_offset = 0;
	readers->cold.position = offset;
	readers->progress_ms = clock_monotonic_ms();
	list_for_each(link, bucket_of(readers, offset)) {
		struct job *job = CONTAINER_OF(link, struct job, in_bucket);

		if (job->place.offset != offset || job->state != JOB_COLD)
			continue;
		leave_queue(readers, job);
		enter_queue(disk, job, true);
		pthread_cond_signal(&readers->work);
	}
	pthread_mutex_unlock(&readers->lock);
}

/* When the caller may have the turn, unless it ends or the waiting reads are done before. */
static int64_t next_chance_ms(const struct readers *readers, bool is_writer)
{
	const struct turn *turn = &readers->turn;
	bool defers = is_writer && !list_is_empty(&readers->cold.requests);

	return turn_is_mine(turn) ? 0 : MAX(turn->until_ms, defers ? turn->reads_until_ms : 0);
}

void readers_take_turn(struct store_disk *disk, enum turn_use use)
{
	struct readers *readers = &disk->readers;
	bool writes = use == TURN_TO_WRITE;
	int64_t chance_ms;

	if (!has_arm(disk))
		return;
	pthread_mutex_lock(&readers->lock);
	readers->turn.writer_waits |= writes;
	while ((chance_ms = next_chance_ms(readers, writes)) > clock_monotonic_ms())
		thread_wait_until(&readers->turn.ended, &readers->lock, chance_ms);
	readers->turn.writer_waits &= !writes;
	turn_take(&readers->turn, clock_monotonic_ms());
	pthread_mutex_unlock(&readers->lock);
}

void readers_end_turn(struct store_disk *disk)
{
	struct readers *readers = &disk->readers;
	struct turn *turn = &readers->turn;

	if (!has_arm(disk))
		return;
	pthread_mutex_lock(&readers->lock);
	if (turn_is_mine(turn)) {
		int64_t now_ms = clock_monotonic_ms();

		turn->reads_until_ms = now_ms + MIN(now_ms - turn->began_ms + 1, TURN_PATIENCE_MS);
		turn_end(turn);
		if (!list_is_empty(&readers->cold.requests))
			pthread_cond_signal(&readers->work);
	}
	pthread_mutex_unlock(&readers->lock);
}

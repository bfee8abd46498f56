/*
 * The threads that wait for one disk on behalf of the workers, and compute the checksums of cold
 * records. Some are kept free for records that are in memory and only need verifying. Requests for
 * one record share one read.
 */
#pragma once

#include <pthread.h>

#include "store/read/elevator.h"
#include "store/read/shelf.h"
#include "store/read/turn.h"

#define READERS_MAX_THREADS 18
#define READERS_BUCKETS 256

struct readers {
	pthread_mutex_t lock;
	pthread_cond_t work;
	pthread_t threads[READERS_MAX_THREADS];
	size_t thread_count;
	size_t max_cold; /* reads in flight */
	atomic_size_t cold_count; /* waiting or in flight */
	_Atomic uint64_t ahead_offset; /* of the record that is being read ahead, or 0 */
	struct shelf shelf;

	/* Under the lock: */
	struct list buckets[READERS_BUCKETS]; /* all jobs, by offset */
	struct list warm;
	struct elevator cold;
	size_t running_cold;
	unsigned lone_reads; /* in a row, with nothing read behind them */
	struct turn turn;
	int64_t progress_ms; /* when a read from the disk last began */
	bool stopping;
};

struct read_request;

void readers_init(struct readers *readers);
bool readers_start(struct store_disk *disk, struct error *error);

/* Asks the threads to end. Reads that wait, and later ones, find nothing. */
void readers_stop(struct readers *readers);

/* One more read from the disk would have to wait its turn. */
static inline bool readers_are_saturated(const struct readers *readers)
{
	return readers->cold_count >= readers->max_cold;
}

/* The disk has stopped answering reads. */
bool readers_are_stuck(struct readers *readers);

/* Makes `read` PENDING, unless it needs a disk that has stopped answering. */
void readers_submit(const struct fetch_target *target, const struct read_request *request,
		    bool is_resident, struct store_read *read, struct task *done);

/* From the thread that submitted it. */
void readers_abandon(struct store_read_job *waiter);

/* Ends reading the record there ahead. Whoever waits for it need not wait for the disk any more. */
void readers_note_read_ahead(struct store_disk *disk, uint64_t offset);

/*
 * Waits until a hard disk is the calling thread's alone, or prolongs that. The writer's turns leave
 * reads at least half the time.
 */
void readers_take_turn(struct store_disk *disk, enum turn_use use);

/* For the writer; a reader's turn ends with its job. Harmless without the turn. */
void readers_end_turn(struct store_disk *disk);

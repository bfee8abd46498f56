/* A disk's bounded queue of records, and the thread that writes, reclaims and syncs for it. */
#pragma once

#include "store/index.h"
#include "store/write/gather.h"

#define WRITER_MAX_SEALED 256

struct writer {
	pthread_t thread;
	bool has_thread;
	uint64_t limit_bytes; /* of `queued_bytes`, besides what a hard disk may gather */
	pthread_mutex_t lock;
	pthread_cond_t work, flushed;

	/* Under the lock: */
	struct gather gather;
	uint64_t most_gather_bytes; /* that it was ever allowed; adding disks lowers its share */
	struct list queue;
	uint64_t waiting_bytes; /* of what is still in `queue` */
	uint64_t waiting_sequence; /* its lowest */
	int64_t waiting_since_ms;
	uint64_t flushes_asked, flushes_done;
	bool stopping, readmitting;
	bool must_hold, is_held;

	/* Any thread may read: */
	_Atomic uint64_t queued_bytes; /* with what is gathered or being written */
	_Atomic uint64_t unsynced_records;
	_Atomic uint64_t oldest_sequence;

	/* The thread's own: */
	uint64_t settled_records, written_bytes; /* since the last sync */
	int64_t sync_due_ms; /* 0 if nothing waits for one */
	int64_t synced_ms;
	uint32_t sealed[WRITER_MAX_SEALED];
	size_t sealed_count;
	bool failure_is_recorded, is_handing_over;
	bool has_saved_index; /* as the hold began; others may read it while that lasts */
};

void writer_init(struct writer *writer);
bool writer_start(struct store_disk *disk, struct error *error);

/* Asks it to write what is queued, checkpoint and end. */
void writer_stop(struct writer *writer);

/* How much the disk may hold back for runs, on top of `limit_bytes`. Any thread. */
uint64_t writer_gather_limit(const struct store_disk *disk);

/* Takes the item, unless the queue is full. Any thread, with the key's stripe locked. */
bool writer_enqueue(struct writer *writer, struct pending *item);

/* Asks for all that is queued to be made durable, and waits for the ticket that this returns. */
uint64_t writer_ask_flush(struct writer *writer);
void writer_await_flush(struct writer *writer, uint64_t ticket);

/*
 * On hold it checkpoints, and then leaves the disk alone, even at a stop, while its queue fills.
 * That of a disk which was inherited starts out so.
 */
void writer_set_hold(struct writer *writer, bool holds);

/* False if it is not on hold by that time, on the monotonic clock. */
bool writer_await_hold(struct writer *writer, int64_t deadline_ms);

void writer_ask_readmission(struct writer *writer);

/* The rest is for the writer's own thread, or for whoever has joined it. */

/* Keeps a disk that has failed out across restarts. */
void writer_record_failure(struct store_disk *disk);

/* Ends an item's time in the queue; true if it is indexed at `place`, which is NULL if unwritten.
 */
bool writer_settle(struct store_disk *disk, struct pending *item, struct index_entry *place);
void writer_note_written(struct store_disk *disk, uint64_t bytes, uint32_t records);
void writer_note_sealed(struct store_disk *disk, uint32_t segment);
void writer_flush_heads(struct store_disk *disk);

/* Makes all that was appended durable. */
bool writer_sync(struct store_disk *disk);

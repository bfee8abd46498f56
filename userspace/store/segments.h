/*
 * A disk's segments: the table that describes them on the disk, and the queues that they wait in.
 * Only the writer changes them; other threads read the atomic fields.
 */
#pragma once

#include "store/format.h"
#include "store/status.h"

#define SEGMENT_NONE UINT32_MAX
#define SEGMENTS_MAX_DIRTY_PAGES 16

struct segment {
	_Atomic uint64_t lap; /* as in its row, but kept until it is rewritten; then 0 at first */
	_Atomic uint64_t nonce;
	atomic_uint pins;
	uint32_t next;
	_Atomic enum store_ring ring;
};

struct segment_queue {
	uint32_t first, last;
	_Atomic uint32_t count;
};

struct segments {
	struct segment *all;
	size_t all_bytes;
	struct segment_row *rows; /* the table, as on the disk */
	struct segment_queue rings[2]; /* the oldest first; the last may be open */
	struct segment_queue free;
	struct segment_queue retired; /* free once the copies of their rescued records are synced */
	_Atomic uint64_t next_lap;
	uint64_t oldest_sequence;
	bool oldest_sequence_is_stale; /* it may be too low */
	uint32_t dirty_pages[SEGMENTS_MAX_DIRTY_PAGES];
	size_t dirty_count;
};

/* Reads the table and sorts the segments into their queues. */
bool segments_load(struct store_disk *disk, struct error *error);
void segments_release(struct segments *segments);

/* Gives the memory back once nothing is pinned. For other threads, every lap has then ended. */
void segments_discard(struct store_disk *disk);

/* Makes every segment free, without writing. */
void segments_reset(struct store_disk *disk);

uint64_t segment_offset(const struct store_disk *disk, uint32_t segment);

/* The segment that holds an offset, or SEGMENT_NONE. */
uint32_t segment_at(const struct store_disk *disk, uint64_t offset);

/* An index_rank, whose context is the disk. */
uint64_t segment_rank(void *context, uint64_t offset);

static inline uint32_t segments_spare(const struct segments *segments)
{
	return segments->free.count + segments->retired.count;
}

/* Moves the first free segment to the end of a ring, once no reader has it pinned. */
uint32_t segments_open(struct store_disk *disk, enum store_ring ring);

/* Takes the oldest segment out of a ring. With `rescued`, it must not be reused before a sync. */
void segments_retire(struct store_disk *disk, enum store_ring ring, bool rescued);

/* Call after each sync. */
void segments_note_sync(struct store_disk *disk);

/* Call after changing a row. */
void segments_mark(struct store_disk *disk, uint32_t segment);

/* Writes the pages of the table that have changed. */
void segments_flush(struct store_disk *disk);

void segments_note_sequence(struct segments *segments, uint32_t segment, uint64_t sequence);
void segments_refresh_oldest_sequence(struct store_disk *disk);

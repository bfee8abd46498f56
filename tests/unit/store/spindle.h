/* A store on one hard disk whose reads are traced, and titles of numbered segments to put there. */
#pragma once

#include "store/rig.h"

#define SPINDLE_CHUNK_BYTES (256 * KIB)

/* Its segments are objects with a head and that many chunks. */
struct title {
	uint64_t name; /* from 1 */
	uint64_t chunks;
};

struct spindle_trace {
	size_t reads, seeks;
	uint64_t bytes;
	uint64_t offsets[64]; /* of the first reads */
};

/* The faults do not concern what is in its page cache. */
void spindle_open(struct rig *rig, uint64_t size_bytes);

/* From now on, cold records pass the page cache by. */
void spindle_fill_page_cache(struct rig *rig);

/* rig_put(), with an order. */
void spindle_put_ordered(struct rig *rig, uint64_t number, int64_t version, size_t size,
			 struct store_order order);

/* Ends loop_run(). */
struct task *spindle_stopper(void);

/* The number of a record, for the rig. Part 0 is the head. */
uint64_t spindle_record(struct title title, uint64_t segment, uint64_t part);
struct store_order spindle_order(struct title title, uint64_t segment, uint64_t part);
void spindle_put(struct rig *rig, struct title title, uint64_t segment, uint64_t part);
void spindle_put_segment(struct rig *rig, struct title title, uint64_t segment);

/* These check the bytes, and wait for what is read ahead. They say whether they had to wait. */
bool spindle_read(struct rig *rig, uint64_t number, unsigned flags, uint64_t more_bytes);
void spindle_play(struct rig *rig, struct title title, uint64_t segment);

/* The reads that may have waited for the disk, since the last call. */
struct spindle_trace spindle_take_trace(void);

/* Where the index has a record. */
uint64_t spindle_offset(struct rig *rig, uint64_t number);

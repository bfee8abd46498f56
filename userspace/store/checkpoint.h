/*
 * Copies of the index in two alternating slots. One is written a piece at a time while the index
 * keeps changing; replaying the records written since it began makes up for that.
 */
#pragma once

#include "store/format.h"

struct checkpoint {
	struct checkpoint_header last; /* all zero if there is none */
	struct checkpoint_header next;
	bool is_running;
	uint64_t copied_bytes;
	int64_t began_ms;
	uint64_t tail_bytes, tail_records; /* that a start would have to replay */
	unsigned damaged_slots; /* that loading had to pass over */
};

/* The lap at which the newest one began, or 0. */
uint64_t checkpoint_newest_lap(struct store_disk *disk);

/* Fills the index from the newest valid slot, or leaves it empty. */
void checkpoint_load(struct store_disk *disk);

/*
 * Begins one if enough has changed; with `at_once`, if anything has. Memory gets one only as it is
 * handed over. Nothing may be staged.
 */
void checkpoint_consider(struct store_disk *disk, bool at_once);

/* Writes the next piece of a running one. */
void checkpoint_step(struct store_disk *disk);

/* Returns when a start would replay no record below that serial, unless the disk fails. */
void checkpoint_cover(struct store_disk *disk, uint64_t end_serial);

/*
 * The replacement policy, after S3-FIFO: which ring a record enters, which segment goes next, and
 * which of its records are rescued. Only the disk's writer calls these.
 */
#pragma once

#include "store/status.h"
#include "store/write/pending.h"

struct reclaim {
	uint64_t budget_bytes; /* that rescue may still write */
	struct summary_entry *entries; /* of the segment being reclaimed */
};

bool reclaim_init(struct store_disk *disk);
void reclaim_release(struct reclaim *reclaim);

/* Chooses the ring for a new record, whose bytes also add to the budget. */
enum store_ring reclaim_admit(struct store_disk *disk, const struct pending *item);

/* Whether fewer segments are spare than a disk of this size keeps ready. */
bool reclaim_is_due(const struct store_disk *disk);

/* Makes one more segment spare. In a `hurry` it rescues nothing. */
void reclaim_segment(struct store_disk *disk, bool hurry);

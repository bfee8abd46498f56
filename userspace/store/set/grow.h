/*
 * Making a store larger without losing its records. Segments keep their size and their place. The
 * larger table and checkpoints take the room of the first few, which are copied to the new space.
 */
#pragma once

#include "store/format.h"

/*
 * The geometry for at most that size, with an index of at least `index_bytes` if there is room.
 * False if the store cannot grow at all.
 */
bool grow_plan(const struct superblock *old, uint64_t size_bytes, uint64_t index_bytes,
	       struct superblock *plan);

/*
 * For a loaded disk without threads, which has to be loaded anew afterwards. After a failure or a
 * crash the store is as it was, or else empty. Waits.
 */
bool grow_disk(struct store_disk *disk, struct superblock *plan, struct error *error);

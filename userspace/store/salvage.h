/* Rebuilding the rows of the segment table that lay in a bad sector, from their segments. */
#pragma once

#include "store/store.h"

/* What a row that could not be read is filled with. */
#define SALVAGE_FILLER 0xff
#define SALVAGE_MAX_ROWS 256

/*
 * For a table in which every other row is either in use or free. It rebuilds those of the `lost`
 * rows that it can be sure of, and leaves the rest free. It writes nothing.
 */
void salvage_rows(struct store_disk *disk, const uint32_t *lost, size_t count);

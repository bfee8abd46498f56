/*
 * Remembering a failed disk. The note in the state directory is named after the store's identity,
 * so it follows the disk if its path changes, and a replaced or emptied disk is not affected.
 */
#pragma once

#include "store/store.h"

bool health_has_failed_before(const struct store_disk *disk);

/* These run on the disk's writer. */
void health_record_failure(const struct store_disk *disk);

/* Empties a failed disk and makes it active, if it takes the writes. */
bool health_readmit(struct store_disk *disk);

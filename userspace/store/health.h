/*
 * Judging a disk by its errors, and remembering one that has failed. The note in the state
 * directory is named after the store's identity, so it follows the disk if its path changes, and a
 * replaced or emptied disk is not affected.
 */
#pragma once

#include <pthread.h>

#include "store/store.h"

/* This many errors, with no quiet spell between them, take a disk out. */
#define HEALTH_MAX_ERRORS 8

/* What a read or write was for; all zero for an error that has no place. */
struct bad_place {
	uint64_t start, end;
};

struct health {
	pthread_mutex_t lock;
	struct bad_place places[HEALTH_MAX_ERRORS];
	size_t count;
	int64_t last_error_ms;
};

/* A place counts once, as long as the rest of the disk answers. Waits, if it is given one. */
void health_note_error(struct store_disk *disk, struct bad_place place);
void health_forgive(struct store_disk *disk);

bool health_has_failed_before(const struct store_disk *disk);

/* These run on the disk's writer. */
void health_record_failure(const struct store_disk *disk);

/* Disowns all that the disk holds. Also before the writer has started. */
bool health_empty(struct store_disk *disk, struct error *error);

/* Empties a failed disk and makes it active, if it takes the writes. */
bool health_readmit(struct store_disk *disk);

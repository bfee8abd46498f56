/* Finding and verifying one record. store.h declares the part that never waits. */
#pragma once

#include "store/read/fetch.h"

struct read_request {
	struct store_key key;
	unsigned flags;
	uint64_t more_bytes;
};

/* True if a disk has to be read; otherwise `read`, which was zeroed, is complete. */
bool read_aim(struct store *store, const struct store_key *key, bool touch, struct store_read *read,
	      struct fetch_target *target);

/* The rest is for a reader's thread. `found` is zeroed, and stays MISSING or becomes FOUND. */

/* False if it would have to wait for the disk after all. */
bool read_from_memory(struct store *store, const struct read_request *request,
		      struct fetch_result *found);

/* True if the record came from a disk, which `target` then describes. */
bool read_waiting(struct store *store, const struct read_request *request,
		  struct fetch_target *target, struct fetch_result *found);

/* For reading ahead. True if it was found. */
bool read_unasked(const struct fetch_target *target, bool may_be_direct,
		  struct fetch_result *found);

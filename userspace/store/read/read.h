/* Fetching and verifying one record. store.h declares the part that never waits. */
#pragma once

#include "store/store.h"

/* On a reader thread. `result` is zeroed, and stays MISSING or becomes FOUND. */
void read_waiting(struct store *store, const struct store_key *key, unsigned flags,
		  struct store_read *result);

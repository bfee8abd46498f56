/* Brings one record in from its disk, and checks it. */
#pragma once

#include "store/disk.h"
#include "store/link.h"

/* A record that the index points at. */
struct fetch_target {
	struct store_disk *disk;
	const struct store_key *key;
	uint64_t offset;
	uint64_t size; /* to the end of the last page that it is known to span */
	uint64_t lap, nonce;
	const struct segment *segment;
	bool may_be_paged; /* and on a disk that has extents */
};

struct fetch_result {
	struct store_read read;
	struct record_link link; /* only from a hard disk that had to be waited for */
	bool is_direct; /* the bytes are not in the page cache */
};

enum fetch_outcome {
	FETCH_FOUND,
	FETCH_OTHER, /* another key's record with the same tag, or no memory */
	FETCH_DAMAGED, /* or overwritten */
	FETCH_UNREADABLE,
	FETCH_DECLINED, /* it should go through the page cache */
};

/* Through the page cache. With FETCH_FOUND, the result's blob begins with the record's header. */
enum fetch_outcome fetch_cached(const struct fetch_target *target, enum device_read how,
				struct store_read *read);

/* Past the page cache, if the doorkeeper turns the record away and there is room for it to land. */
enum fetch_outcome fetch_directly(const struct fetch_target *target, unsigned flags,
				  struct fetch_result *found);

/* For a record that fetch_cached() has just found. */
void fetch_link(const struct fetch_target *target, struct fetch_result *found);

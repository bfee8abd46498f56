/* What an operator sees of the store and does to it. Any thread may call these; none waits. */
#pragma once

#include "store/store.h"

enum store_disk_state {
	STORE_DISK_ACTIVE,
	STORE_DISK_FAILED, /* taken out for its errors, until store_readmit() */
	STORE_DISK_UNAVAILABLE, /* could not be opened; it is tried again at the next reload */
	STORE_DISK_OPENING, /* it joins when it is ready */
};

/* X(field, help): what each disk counts, from the start of the process. */
#define STORE_DISK_COUNTERS(X)                                                             \
	X(reads, "Reads that may have waited for the disk.")                               \
	X(read_bytes, "Bytes of those reads.")                                             \
	X(merged_reads, "Requests that shared a read of the same record.")                 \
	X(read_ahead_bytes, "Bytes of records that were read before they were asked for.") \
	X(read_ahead_used_bytes, "Bytes of those records that were then asked for.")       \
	X(writes, "Writes to the disk.")                                                   \
	X(written_bytes, "Bytes written, with padding, rescue and checkpoints.")           \
	X(stored_records, "New records written.")                                          \
	X(rescued_records, "Records rewritten into the main ring because they were hit.")  \
	X(evicted_records, "Records dropped because their segment was reclaimed.")         \
	X(index_evictions, "Records dropped because the index was full.")                  \
	X(busy_writes, "Records not stored because the write queue was full.")             \
	X(busy_reads, "Hits given up because the disk had stopped answering.")             \
	X(errors, "Reads, writes and flushes that the disk failed.")                       \
	X(checksum_errors, "Records found damaged.")                                       \
	X(checkpoints, "Checkpoints of the index written.")

#define STORE_LATENCY_BUCKETS 16

/* The upper bound of a bucket, from 64 us to about 1 s. The last bucket has none. */
static inline uint64_t store_latency_bound_us(size_t bucket)
{
	return (uint64_t)64 << bucket;
}

struct store_latency {
	uint64_t buckets[STORE_LATENCY_BUCKETS]; /* not cumulative */
	uint64_t sum_us;
};

enum store_ring {
	STORE_RING_PROBATION,
	STORE_RING_MAIN,
	STORE_RING_FREE,
};

#define STORE_MAP_CELLS 256

/* The strings last as long as the store. */
struct store_disk_status {
	const char *path; /* "memory" or "memory-N" for anonymous memory */
	enum store_tier tier;
	enum store_disk_state state;
	struct error problem; /* why it is not active, or "" */
	bool zero_copy; /* its large records can be sent with sendfile */
	const char *copy_reason; /* why those of an open disk cannot, or NULL */

	uint64_t size_bytes;
	uint64_t used_bytes; /* in segments that are not free */
	uint64_t queued_bytes;
	uint64_t unsynced_records; /* queued, or written and not yet safe from a power cut */
	uint64_t records;
	uint64_t index_capacity; /* the records it was sized for; a third more fit at most */
	uint64_t index_bytes;

	uint64_t segment_bytes;
	uint64_t segment_count;
	uint64_t ring_segments[3]; /* by enum store_ring */
	int64_t head_segment[2]; /* where each ring is being written, or -1 */
	double laps; /* times the disk has been written over since it was formatted */

	/* The ring of evenly spaced segments, from the first to the last, for drawing. */
	uint8_t map[STORE_MAP_CELLS];
	size_t map_length;

#define X(field, help) uint64_t field;
	STORE_DISK_COUNTERS(X)
#undef X
	struct store_latency read_latency, write_latency;
};

/* Disks are numbered as in the latest options, whatever their state. */
size_t store_disk_count(const struct store *store);
size_t store_usable_disk_count(const struct store *store);

/* False if there is no such disk, or no longer. */
bool store_disk_status(struct store *store, size_t disk, struct store_disk_status *status);

/* Each is its constant's last word, in lower case. */
const char *store_tier_name(enum store_tier tier);
const char *store_disk_state_name(enum store_disk_state state);
const char *store_ring_name(enum store_ring ring);

struct store_location {
	size_t disk;
	bool queued; /* not written yet, so `ring` means nothing */
	enum store_ring ring;
	unsigned hits; /* saturates at 3 */
};

/* Where a key is, from the index alone. */
bool store_locate(struct store *store, const struct store_key *key,
		  struct store_location *location);

/*
 * Has the failed disk with this path emptied and put back to work. True means that this has begun:
 * its state turns active once the disk has taken the writes, and stays failed if it does not.
 */
bool store_readmit(struct store *store, const char *path, struct error *error);

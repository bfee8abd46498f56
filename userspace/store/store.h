/*
 * Records by key, in ring logs on any number of disks. The store knows nothing of HTTP, and may
 * lose any record at any time; it never returns one that is damaged, or older than the last one
 * put under its key by this process. Any thread may call it, and no call waits for a disk unless
 * it says so.
 */
#pragma once

#include "base/blob.h"
#include "base/error.h"
#include "net/loop.h"

#define STORE_NO_SEQUENCE UINT64_MAX
#define STORE_MAX_DISKS 1024

enum store_tier {
	STORE_TIER_RAM,
	STORE_TIER_SSD,
	STORE_TIER_HDD,
	STORE_TIER_DETECT, /* for options only: ask the kernel what the disk is */
};

/* A SHA-256 digest. */
struct store_key {
	uint8_t bytes[32];
};

struct store_disk_options {
	const char *path; /* a file or block device; NULL for anonymous memory */
	uint64_t size_bytes; /* 0: what the store or device already has */
	enum store_tier tier;
	uint64_t average_record_bytes; /* sizes the index; 0 for the default */
};

struct store_options {
	const struct store_disk_options *disks;
	size_t disk_count;
	uint64_t queue_bytes; /* what may wait to be written to each disk; 0 for 32 MiB */
	bool overwrite; /* format a path even though it holds something else */
	uint64_t memory_bytes; /* the machine's; with 0, every read goes through the page cache */
	const char *state_directory; /* remembers failed and absent disks; may be NULL */
	uint64_t absence_keys; /* how many changes a disk may miss and keep the rest; 0 for 8 Mi */
	int64_t patience_ms; /* how long a start waits for slow disks; 0 for 5 s */

	/*
	 * Asked on a writer's thread before a record that has a sequence is rewritten into the main
	 * ring. It may raise the sequence, or return false to let the record go. May be NULL.
	 */
	bool (*may_rescue)(void *context, struct slice payload, uint64_t *sequence);

	/* Like open(), for a disk that the process may not open itself. May wait, and may be NULL.
	 */
	int (*open_denied)(void *context, const char *path, int flags);
	void *context;

	const struct device_io *io; /* how the disks are reached; NULL for the kernel's way */
};

struct store;

/*
 * Opens or formats every disk and loads its index. It waits for the disks, but one that outlasts
 * its patience joins later. A disk that cannot be used is logged and left out; it is an error only
 * if none can, or if another process has one.
 */
struct store *store_open(const struct store_options *options, struct error *error);

/*
 * Makes these the store's disks, in the background. One that it has already stays in service,
 * unless its options have changed or its path names another device; one that was left out is tried
 * again. False if some could not even be begun.
 */
bool store_set_disks(struct store *store, const struct store_disk_options *disks, size_t count,
		     struct error *error);

/*
 * Writes out what is queued, checkpoints, and frees. No read may be open. Waits for the disks, but
 * gives up on one that is silent for 30 s; then nothing is freed, and the process should exit.
 */
void store_close(struct store *store);

/* Waits until all that was put before is safe from a power cut, or lost to a disk error. */
void store_flush(struct store *store);

/* With the disks that are still opening, as far as their size is known. */
uint64_t store_capacity_bytes(const struct store *store);

/* The largest payload that every disk takes: 192 KiB at least, and over 2 MiB on large disks. */
size_t store_max_payload(const struct store *store);

/* No record on any disk, nor any that is queued, has a lower sequence. 0 while a disk opens. */
uint64_t store_oldest_sequence(struct store *store);

struct store_placement {
	enum store_tier tier; /* a wish: without such a disk, the nearest tier is used */
	uint64_t affinity; /* records with equal values share a disk, for the length of a run */
	uint64_t object; /* the same for the records of one object; 0 if it has only this one */
	uint64_t object_bytes; /* of all those, or UINT64_MAX if that is not known yet */
};

/* Where a record comes in the order of playing, which is how a hard disk lays records out. */
struct store_order {
	uint64_t series; /* objects that are played in a row have the same; 0 for no order at all */
	uint64_t number; /* orders a series; equal ones stay in the order of their arrival */
	uint64_t object; /* the same for all records of one object */
	uint64_t part; /* 0 for its head, which has content only if nothing follows */
	uint64_t rest_bytes; /* of the object, behind this record; UINT64_MAX if unknown */
	struct store_key next; /* of the next part, if there is a rest */
};

struct store_record {
	struct store_key key;
	struct store_placement placement;
	uint64_t sequence; /* kept with the record; STORE_NO_SEQUENCE if it has no meaning */
	struct blob *blob; /* the store takes its own reference */
	struct slice payload; /* within the blob */
	struct store_order order;
};

enum store_put_result {
	STORE_PUT_QUEUED, /* visible to every thread from now on */
	STORE_PUT_BUSY, /* the disk's queue is full; it may be tried again */
	STORE_PUT_REFUSED, /* too large, or no disk works */
};

/* Whatever the result, an earlier record with this key is gone. */
enum store_put_result store_put(struct store *store, const struct store_record *record);

/* A record with an order may wait half a minute for its neighbours; after this, a second at most.
 */
void store_hurry(struct store *store, const struct store_key *key);

/* Whether the key's record is on a disk that has stopped answering, which a put would not help. */
bool store_is_stuck_with(struct store *store, const struct store_key *key);

/* Drops a key from the index. A crash may bring the record back. */
void store_forget(struct store *store, const struct store_key *key);

/* From the index alone, so very rarely true for an absent key. */
bool store_contains(struct store *store, const struct store_key *key);

/* Starts loading into the CPU's cache what a call about this key will need. */
void store_prefetch(struct store *store, const struct store_key *key);

/* Counts a hit that was served from elsewhere. Cheap enough for every request. */
void store_touch(struct store *store, const struct store_key *key);

/* Where a verified payload lies in a file, for sendfile. It is a value and holds nothing back. */
struct store_extent {
	struct store_disk *disk;
	int fd;
	uint64_t offset;
	uint64_t length;
	uint64_t lap;
	int64_t resident_us; /* when this part of it was last seen in the page cache: */
	uint64_t resident_start, resident_end;
};

/*
 * True if that part of the payload is still intact and in the page cache, and then keeps the
 * writer off it until store_unpin(), which must come before returning to the loop. Pages handed to
 * a socket in between never change afterwards.
 */
bool store_pin(struct store_extent *extent, uint64_t offset, uint64_t length);
void store_unpin(const struct store_extent *extent);

enum store_read_flags {
	STORE_READ_EXTENT = 1 << 0, /* welcome an extent; only long records without a sequence */
	STORE_READ_UNCOUNTED = 1 << 1, /* this is not a hit */
	STORE_READ_PART = 1 << 2, /* its end is not wanted yet, so it may soon be read again */
	STORE_READ_WHOLE = 1 << 3, /* for a request that wants all of the record's object */
};

enum store_read_state {
	STORE_READ_MISSING, /* absent, damaged, unreadable, or its disk has stopped answering */
	STORE_READ_PENDING,
	STORE_READ_FOUND,
};

struct store_read {
	enum store_read_state state;
	uint64_t sequence;
	struct blob *blob; /* NULL if the result is `extent` */
	struct slice payload;
	struct store_extent extent;
	struct store_read_job *job; /* the store's own */
};

/*
 * Looks a key up, from a thread with a loop. `done` is scheduled if, and only if, the state is
 * PENDING on return, once it has changed. `read` must be zeroed or closed, and must not move.
 */
void store_read_start(struct store *store, struct store_read *read, const struct store_key *key,
		      unsigned flags, struct task *done);

/* The same for a caller that will go on to read `more_bytes` of the record's object. */
void store_read_onward(struct store *store, struct store_read *read, const struct store_key *key,
		       unsigned flags, uint64_t more_bytes, struct task *done);

/* Abandons a pending read or drops its blob, and zeroes it. Harmless on a zeroed read. */
void store_read_close(struct store_read *read);

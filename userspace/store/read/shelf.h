/*
 * What a hard disk has read ahead, until it is asked for or grows old; the traces of those who
 * read records in a row; and the account that keeps reading ahead from being wasteful. Any thread
 * may call these.
 */
#pragma once

#include <pthread.h>

#include "store/format.h"

#define SHELF_BUCKETS 1024
#define SHELF_TRAILS 4096

/* Records that someone has read in a row. */
struct streak {
	uint64_t bytes;
	int64_t began_ms;
};

/* A request for a whole film says more of what will be read than a guess from the past does. */
enum shelf_account {
	SHELF_GUESSES,
	SHELF_WHOLE_OBJECTS,
	SHELF_ACCOUNTS,
};

struct shelved {
	struct store_key key;
	uint64_t offset, lap;
	uint64_t payload_bytes;
	struct store_read read; /* with a blob, unless the record is in the page cache */
	struct streak streak; /* of its reader, once that has come this far */
	enum shelf_account account;
	bool is_guess; /* the account pays for it, until it is asked for */
	bool was_asked;
};

/* What the shelves of all disks hold. */
struct shelf_totals {
	_Atomic uint64_t bytes, blob_bytes;
};

struct shelf {
	pthread_mutex_t lock;
	atomic_size_t count;
	struct list buckets[SHELF_BUCKETS];
	struct list entries; /* the oldest first */
	int64_t credit_bytes[SHELF_ACCOUNTS];
	struct shelf_trail {
		uint64_t tag; /* of the last record of the streak */
		int64_t seen_ms;
		struct streak streak;
	} trails[SHELF_TRAILS];
};

struct fetch_target;

void shelf_init(struct shelf *shelf);

/* Drops what has lain there too long. At INT64_MAX that is all. */
void shelf_expire(struct store_disk *disk, int64_t now_ms);

/* Holds the blob, if there is one. */
void shelf_put(struct store_disk *disk, const struct shelved *record);
bool shelf_has(struct store_disk *disk, uint64_t offset, uint64_t lap);

/* Notes that the target is asked for. True if its bytes were there, and are now in `read`. */
bool shelf_take(const struct fetch_target *target, unsigned flags, struct store_read *read);

/* The streak that ended lately at the record with this tag, or an empty one that begins now. */
struct streak shelf_find_streak(struct store_disk *disk, uint64_t tag);

/* For a record that was read because it was asked for. Returns the account's credit. */
uint64_t shelf_note_demand(struct store_disk *disk, const struct shelved *record);

/* How much more all disks together may read ahead, and whether that may be kept in blobs. */
uint64_t shelf_room_bytes(const struct store *store);
bool shelf_takes_blobs(const struct store *store);

/* One disk of the store: its parts, and I/O that is timed, counted and watched for errors. */
#pragma once

#include "store/checkpoint.h"
#include "store/health.h"
#include "store/label.h"
#include "store/read/readers.h"
#include "store/read/residency.h"
#include "store/segments.h"
#include "store/set/members.h"
#include "store/write/head.h"
#include "store/write/reclaim.h"
#include "store/write/writer.h"

struct disk_latency {
	_Atomic uint64_t buckets[STORE_LATENCY_BUCKETS];
	_Atomic uint64_t sum_us;
};

/* What workers may do with a disk. Nothing else in one that is away may be read by a lookup. */
enum disk_presence {
	DISK_AWAY,
	DISK_CATCHING_UP, /* drop keys from it */
	DISK_SERVING, /* also find and put them */
};

struct store_disk {
	struct index index;
	_Atomic enum store_disk_state state;
	_Atomic enum disk_presence presence;

	/* Fixed once it is open, except that re-admission changes the superblock's identity: */
	struct store *store;
	char *name;
	enum store_tier tier;
	bool zero_copy;
	uint64_t placement_seed;
	_Atomic uint64_t identity; /* the superblock's, for other threads than the writer */
	struct device device;
	struct superblock superblock;
	struct layout layout;

	struct member member;
	struct error problem; /* why it is unavailable, under the same lock */
	struct health health;
	struct segments segments;
	struct writer writer;
	struct readers readers;

	/* The writer's: */
	struct head heads[2];
	struct reclaim reclaim;
	struct checkpoint checkpoint;
	uint64_t next_serial;
	char *scratch;
	uint64_t buffer_bytes; /* of `scratch` and of each head; the largest record fits */

	double lead_bytes; /* how much more than its share it was given; see placement.h */
	const char *_Atomic copy_reason; /* why there are no extents, perhaps despite `zero_copy` */
	pthread_mutex_t owner_lock; /* held while the store's owner is called back */
	_Atomic int64_t answered_ms; /* when it last finished a read, write or sync */
	struct {
#define X(field, help) _Atomic uint64_t field;
		STORE_DISK_COUNTERS(X)
#undef X
	} counters;
	struct disk_latency read_latency, write_latency;
};

/* An unavailable disk, or NULL without memory. `store` is NULL if it will only be read. */
struct store_disk *disk_create(struct store *store, const char *name);

/*
 * Waits for its threads, which were asked to end at `asked_ms`. False if the disk hangs: they may
 * then wake at any time, but will neither use it nor call the store's owner.
 */
bool disk_join(struct store_disk *disk, int64_t asked_ms);

/* The same outcome, without waiting. */
void disk_abandon(struct store_disk *disk);

/* Gives up the device and the memory of a disk whose threads have ended, but that workers may see.
 */
void disk_retire(struct store_disk *disk);

/* Its threads must have ended. NULL is ignored. */
void disk_destroy(struct store_disk *disk);

/* Opens the device. */
bool disk_claim(struct store_disk *disk, const struct store_disk_options *options,
		const struct store_options *shared, struct error *error);

/* Then formats or grows it, if that is due and allowed, and loads it. */
bool disk_open(struct store_disk *disk, const struct store_disk_options *options, bool overwrite,
	       struct error *error);

/* For a disk whose device is open: builds its table and index. It writes nothing. */
bool disk_load(struct store_disk *disk, const struct superblock *superblock, struct error *error);

/* Gives up the device and the memory of a disk that has never served. It may be opened again. */
void disk_unload(struct store_disk *disk);

static inline bool disk_is_active(const struct store_disk *disk)
{
	return disk->state == STORE_DISK_ACTIVE;
}

static inline bool disk_is_serving(const struct store_disk *disk)
{
	return disk->presence == DISK_SERVING && disk_is_active(disk);
}

/* For one that is loaded. */
void disk_describe(const struct store_disk *disk, struct store_disk_status *status);

/* These wait. A failed disk refuses them at once. */
bool disk_read(struct store_disk *disk, void *bytes, size_t size, uint64_t offset,
	       enum device_read how);
bool disk_write(struct store_disk *disk, const void *bytes, size_t size, uint64_t offset);
bool disk_sync(struct store_disk *disk);

enum disk_damage {
	DISK_WHOLE,
	DISK_SCRATCHED, /* some sectors could not be read */
	DISK_UNREADABLE, /* too many; the rest was not tried */
};

/* A direct read that gets what it can, and puts `filler` in the place of the rest. */
enum disk_damage disk_read_around(struct store_disk *disk, void *bytes, size_t size,
				  uint64_t offset, int filler);

/* Counts a negative errno, and takes the disk out if it keeps failing. */
void disk_note_error(struct store_disk *disk, const char *verb, int result);
void disk_note_damage(struct store_disk *disk, uint64_t offset);

/* device_reports_residency(), which changes when root is dropped, with a word to the operator. */
bool disk_reports_residency(struct store_disk *disk);

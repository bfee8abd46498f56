#include "store/set/service.h"

#include "base/clock.h"
#include "base/log.h"
#include "store/health.h"
#include "store/internal.h"

#define BATCH_KEYS 1024

void service_await_changes(struct store *store)
{
	for (size_t i = 0; i < PENDING_STRIPES; i++) {
		pthread_mutex_lock(&store->pending.stripes[i].lock);
		pthread_mutex_unlock(&store->pending.stripes[i].lock);
	}
}

static void flush(struct store_disk *disk)
{
	writer_await_flush(&disk->writer, writer_ask_flush(&disk->writer));
}

static bool drop_record(struct store_disk *disk, struct key_prefix prefix)
{
	struct store_key key = { 0 };
	struct index_entry entry;

	if (!index_remove(&disk->index, prefix, &entry))
		return false;
	/* A replay goes by no more of a key than this. */
	memcpy(key.bytes, &prefix, sizeof(prefix));
	if (!store_queue_tombstone(disk, &key)) {
		flush(disk);
		(void)store_queue_tombstone(disk, &key);
	}
	return true;
}

/* Up to the log's present end. False if the keys have been lost. */
static bool catch_up(struct store_disk *disk, uint64_t *position, uint64_t *dropped)
{
	struct absence_log *log = &disk->store->absence;
	struct key_prefix keys[BATCH_KEYS];

	for (uint64_t end = absence_end(log); *position < end && disk_is_active(disk);) {
		size_t count = absence_read(log, *position, keys, BATCH_KEYS);

		if (!count)
			return false;
		for (size_t i = 0; i < count; i++)
			*dropped += drop_record(disk, keys[i]);
		*position += count;
	}
	return true;
}

/* Where its catching up begins. A disk that has missed too much is emptied instead. */
static bool find_position(struct store_disk *disk, uint64_t *position, struct error *error)
{
	struct absence_log *log = &disk->store->absence;

	*position = absence_since(log, disk->superblock.identity, *position);
	if (!disk_is_active(disk) || absence_reaches(log, *position))
		return true;
	*position = absence_end(log);
	if (!disk->index.records)
		return true;
	log_line("store %s: emptying it, because too much has changed while it was away",
		 disk->name);
	return health_empty(disk, error);
}

bool service_enter(struct store_disk *disk, uint64_t held, struct error *error)
{
	uint64_t position = held, dropped = 0;

	if (!find_position(disk, &position, error) || !writer_start(disk, error) ||
	    !readers_start(disk, error))
		return false;
	/* What changes from now on reaches it directly, and all the rest is in the log. */
	disk->presence = DISK_CATCHING_UP;
	service_await_changes(disk->store);
	if (!catch_up(disk, &position, &dropped)) {
		disk->presence = DISK_AWAY;
		service_await_changes(disk->store);
		absence_note_loss(&disk->store->absence, disk->superblock.identity);
		return error_set(error,
				 "the list of what changed while it was away is lost; reload "
				 "to use it again, emptied");
	}
	if (dropped) {
		flush(disk);
		log_line("store %s: dropped %ju records that changed while it was away", disk->name,
			 (uintmax_t)dropped);
	}
	if (disk->device.path)
		absence_note_return(&disk->store->absence, disk->superblock.identity);
	disk->presence = DISK_SERVING;
	return true;
}

void service_leave(struct store_disk *disk)
{
	/* Nothing may pass it by before every change is being noted. */
	if (disk->device.path)
		absence_note_departure(&disk->store->absence, disk->identity);
	service_await_changes(disk->store);
	disk->presence = DISK_AWAY;
	service_await_changes(disk->store);
	/* What has changed since it failed was noted nowhere. */
	if (disk->device.path && !disk_is_active(disk))
		absence_note_loss(&disk->store->absence, disk->identity);
}

bool service_stop(struct store_disk *disk)
{
	readers_stop(&disk->readers);
	writer_stop(&disk->writer);
	return disk_join(disk, clock_monotonic_ms());
}

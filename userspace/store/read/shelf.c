#include "store/read/shelf.h"

#include <stdlib.h>

#include "base/clock.h"
#include "store/internal.h"
#include "store/read/fetch.h"

#define KEEP_MS 60000
/* The shares of memory for all that is read ahead, and for the part outside the page cache. */
#define MEMORY_DIVISOR 4
#define BLOB_MEMORY_DIVISOR 64
/* A record that cost a seek, or was rightly guessed, pays for this share of its size in waste. */
#define EARNING_DIVISOR 8
#define MAX_CREDIT_BYTES ((int64_t)(128 * MIB))
#define FIRST_GUESS_CREDIT_BYTES ((int64_t)(8 * MIB))

struct entry {
	struct list in_bucket, in_order;
	int64_t since_ms;
	struct shelved record;
};

void shelf_init(struct shelf *shelf)
{
	pthread_mutex_init(&shelf->lock, NULL);
	for (size_t i = 0; i < SHELF_BUCKETS; i++)
		list_init(&shelf->buckets[i]);
	list_init(&shelf->entries);
	shelf->credit_bytes[SHELF_GUESSES] = FIRST_GUESS_CREDIT_BYTES;
	shelf->credit_bytes[SHELF_WHOLE_OBJECTS] = MAX_CREDIT_BYTES;
}

static struct list *bucket_of(struct shelf *shelf, uint64_t offset)
{
	return &shelf->buckets[(offset * 0x9e3779b97f4a7c15 >> 32) % SHELF_BUCKETS];
}

static struct entry *find(struct shelf *shelf, uint64_t offset, uint64_t lap)
{
	list_for_each(link, bucket_of(shelf, offset)) {
		struct entry *entry = CONTAINER_OF(link, struct entry, in_bucket);

		if (entry->record.offset == offset && entry->record.lap == lap)
			return entry;
	}
	return NULL;
}

static void count_in_totals(struct store_disk *disk, const struct shelved *record, int sign)
{
	struct shelf_totals *totals = &disk->store->shelves;

	totals->bytes += sign * MAX(record->payload_bytes, FORMAT_PAGE_BYTES);
	totals->blob_bytes += record->read.blob ? sign * record->read.blob->size : 0;
	disk->readers.shelf.count += sign;
}

static void discard(struct store_disk *disk, struct entry *entry)
{
	count_in_totals(disk, &entry->record, -1);
	list_remove(&entry->in_bucket);
	list_remove(&entry->in_order);
	blob_drop(entry->record.read.blob);
	free(entry);
}

void shelf_expire(struct store_disk *disk, int64_t now_ms)
{
	struct shelf *shelf = &disk->readers.shelf;

	if (!shelf->count)
		return;
	pthread_mutex_lock(&shelf->lock);
	list_for_each(link, &shelf->entries) {
		struct entry *entry = CONTAINER_OF(link, struct entry, in_order);

		if (now_ms < entry->since_ms + KEEP_MS)
			break;
		discard(disk, entry);
	}
	pthread_mutex_unlock(&shelf->lock);
}

static void add_credit(struct shelf *shelf, enum shelf_account account, int64_t bytes)
{
	int64_t *credit = &shelf->credit_bytes[account];

	*credit = MAX(MIN(*credit + bytes, MAX_CREDIT_BYTES), -MAX_CREDIT_BYTES);
}

void shelf_put(struct store_disk *disk, const struct shelved *record)
{
	struct shelf *shelf = &disk->readers.shelf;
	struct entry *entry = malloc(sizeof(*entry));

	if (!entry)
		return;
	*entry = (struct entry){ .since_ms = clock_monotonic_ms(), .record = *record };
	if (record->read.blob)
		blob_hold(record->read.blob);
	pthread_mutex_lock(&shelf->lock);
	list_append(bucket_of(shelf, record->offset), &entry->in_bucket);
	list_append(&shelf->entries, &entry->in_order);
	count_in_totals(disk, record, 1);
	if (record->is_guess)
		add_credit(shelf, record->account, -(int64_t)record->payload_bytes);
	pthread_mutex_unlock(&shelf->lock);
}

bool shelf_has(struct store_disk *disk, uint64_t offset, uint64_t lap)
{
	struct shelf *shelf = &disk->readers.shelf;

	if (!shelf->count)
		return false;
	pthread_mutex_lock(&shelf->lock);

	bool has = find(shelf, offset, lap);

	pthread_mutex_unlock(&shelf->lock);
	return has;
}

static void leave_trail(struct shelf *shelf, const struct shelved *record)
{
	uint64_t tag = key_prefix_of(&record->key).tag;

	shelf->trails[tag % SHELF_TRAILS] =
		(struct shelf_trail){ tag, clock_monotonic_ms(), record->streak };
}

bool shelf_take(const struct fetch_target *target, unsigned flags, struct store_read *read)
{
	struct store_disk *disk = target->disk;
	struct shelf *shelf = &disk->readers.shelf;
	bool taken = false;

	if (!shelf->count)
		return false;
	pthread_mutex_lock(&shelf->lock);

	struct entry *entry = find(shelf, target->offset, target->lap);

	if (entry && memcmp(&entry->record.key, target->key, sizeof(*target->key)) == 0) {
		struct shelved *record = &entry->record;

		if (!record->was_asked) {
			int64_t cost = record->is_guess ? (int64_t)record->payload_bytes : 0;

			add_credit(shelf, record->account, cost + cost / EARNING_DIVISOR);
			leave_trail(shelf, record);
			disk->counters.read_ahead_used_bytes += record->payload_bytes;
		}
		record->was_asked = true;
		taken = record->read.blob;
		if (taken) {
			*read = record->read;
			blob_hold(read->blob);
		}
		if (!taken || !(flags & STORE_READ_PART))
			discard(disk, entry);
	}
	pthread_mutex_unlock(&shelf->lock);
	return taken;
}

struct streak shelf_find_streak(struct store_disk *disk, uint64_t tag)
{
	struct shelf *shelf = &disk->readers.shelf;
	const struct shelf_trail *trail = &shelf->trails[tag % SHELF_TRAILS];
	int64_t now_ms = clock_monotonic_ms();
	struct streak streak = { .began_ms = now_ms };

	pthread_mutex_lock(&shelf->lock);
	if (tag && trail->tag == tag && now_ms - trail->seen_ms < KEEP_MS)
		streak = trail->streak;
	pthread_mutex_unlock(&shelf->lock);
	return streak;
}

uint64_t shelf_note_demand(struct store_disk *disk, const struct shelved *record)
{
	struct shelf *shelf = &disk->readers.shelf;

	pthread_mutex_lock(&shelf->lock);
	add_credit(shelf, record->account, (int64_t)record->payload_bytes / EARNING_DIVISOR);
	leave_trail(shelf, record);

	int64_t credit = shelf->credit_bytes[record->account];

	pthread_mutex_unlock(&shelf->lock);
	return (uint64_t)MAX(credit, 0);
}

uint64_t shelf_room_bytes(const struct store *store)
{
	uint64_t limit = store->options.memory_bytes / MEMORY_DIVISOR, held = store->shelves.bytes;

	return limit - MIN(held, limit);
}

bool shelf_takes_blobs(const struct store *store)
{
	return store->shelves.blob_bytes < store->options.memory_bytes / BLOB_MEMORY_DIVISOR;
}

#include "store/read/verified.h"

#include <stdlib.h>

#define WAYS 8
#define MAX_SETS 8192
#define DISK_BYTES_PER_SET (512 * KIB)

struct verified_set {
	pthread_mutex_t lock;
	struct verified_record records[WAYS];
};

bool verified_init(struct verified_table *table, uint64_t capacity_bytes)
{
	table->set_count = MIN(capacity_bytes / DISK_BYTES_PER_SET + 1, MAX_SETS);
	table->sets = calloc(table->set_count, sizeof(*table->sets));
	for (size_t i = 0; table->sets && i < table->set_count; i++)
		pthread_mutex_init(&table->sets[i].lock, NULL);
	return table->sets;
}

void verified_release(struct verified_table *table)
{
	free(table->sets);
	table->sets = NULL;
}

static struct verified_set *lock_set(struct verified_table *table, const struct store_disk *disk,
				     uint64_t offset)
{
	uint64_t hash = ((uintptr_t)disk + (offset >> 12)) * 0x9e3779b97f4a7c15;
	struct verified_set *set = &table->sets[(hash >> 32) * table->set_count >> 32];

	pthread_mutex_lock(&set->lock);
	return set;
}

static struct verified_record *search(struct verified_set *set, const struct store_disk *disk,
				      uint64_t offset)
{
	for (size_t i = 0; i < WAYS; i++)
		if (set->records[i].offset == offset && set->records[i].disk == disk)
			return &set->records[i];
	return NULL;
}

/* The ways are in order of use; this overwrites `place` and makes the record the first. */
static void put_first(struct verified_set *set, struct verified_record *place,
		      struct verified_record record)
{
	memmove(set->records + 1, set->records, (size_t)(place - set->records) * sizeof(record));
	set->records[0] = record;
}

void verified_add(struct verified_table *table, const struct verified_record *record)
{
	struct verified_set *set = lock_set(table, record->disk, record->offset);
	struct verified_record *place = search(set, record->disk, record->offset);

	if (!place)
		place = search(set, NULL, 0);
	put_first(set, place ? place : &set->records[WAYS - 1], *record);
	pthread_mutex_unlock(&set->lock);
}

bool verified_find(struct verified_table *table, const struct store_disk *disk, uint64_t offset,
		   struct verified_record *record)
{
	struct verified_set *set = lock_set(table, disk, offset);
	struct verified_record *place = search(set, disk, offset);

	if (place) {
		*record = *place;
		if (place != set->records)
			put_first(set, place, *record);
	}
	pthread_mutex_unlock(&set->lock);
	return place;
}

void verified_remove(struct verified_table *table, const struct store_disk *disk, uint64_t offset)
{
	struct verified_set *set = lock_set(table, disk, offset);
	struct verified_record *place = search(set, disk, offset);

	if (place)
		*place = (struct verified_record){ 0 };
	pthread_mutex_unlock(&set->lock);
}

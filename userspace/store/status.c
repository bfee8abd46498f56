#include "store/status.h"

#include "store/internal.h"

size_t store_disk_count(const struct store *store)
{
	return store->listed_count;
}

size_t store_usable_disk_count(const struct store *store)
{
	size_t count = 0;

	for (size_t i = 0; i < store->disk_count; i++)
		count += disk_is_serving(store->disks[i]);
	return count;
}

static void copy_latency(struct store_latency *copy, const struct disk_latency *latency)
{
	for (size_t i = 0; i < STORE_LATENCY_BUCKETS; i++)
		copy->buckets[i] = latency->buckets[i];
	copy->sum_us = latency->sum_us;
}

static void describe_rings(const struct store_disk *disk, struct store_disk_status *status)
{
	const struct segments *segments = &disk->segments;
	uint64_t used = 0;

	for (size_t ring = 0; ring < ARRAY_LENGTH(disk->heads); ring++) {
		uint32_t head = disk->heads[ring].segment;

		status->head_segment[ring] = head == SEGMENT_NONE ? -1 : (int64_t)head;
		status->ring_segments[ring] = segments->rings[ring].count;
		used += status->ring_segments[ring];
	}
	used = MIN(used, status->segment_count);
	status->ring_segments[STORE_RING_FREE] = status->segment_count - used;
	status->used_bytes = used * status->segment_bytes;
	status->laps = (double)(segments->next_lap - 1) / (double)status->segment_count;
	status->map_length = MIN(status->segment_count, STORE_MAP_CELLS);
	for (size_t i = 0; i < status->map_length; i++)
		status->map[i] = segments->all[i * status->segment_count / status->map_length].ring;
}

static void describe_counters(const struct store_disk *disk, struct store_disk_status *status)
{
	*status = (struct store_disk_status){ .path = disk->name, .head_segment = { -1, -1 } };
#define X(field, help) status->field = disk->counters.field;
	STORE_DISK_COUNTERS(X)
#undef X
	copy_latency(&status->read_latency, &disk->read_latency);
	copy_latency(&status->write_latency, &disk->write_latency);
}

void disk_describe(const struct store_disk *disk, struct store_disk_status *status)
{
	int64_t records = disk->index.records;

	describe_counters(disk, status);
	status->tier = disk->tier;
	status->state = disk->state;
	status->copy_reason = disk->copy_reason;
	status->zero_copy = !status->copy_reason;
	status->size_bytes = disk->superblock.size_bytes;
	status->queued_bytes = disk->writer.queued_bytes;
	status->unsynced_records = disk->writer.unsynced_records;
	status->index_capacity = index_capacity(&disk->index);
	status->index_bytes = disk->index.bytes;
	status->segment_bytes = disk->superblock.segment_bytes;
	status->segment_count = disk->superblock.segment_count;
	if (status->state == STORE_DISK_FAILED) {
		error_format(&status->problem, "it kept failing; replace it or re-admit it");
		return;
	}
	status->records = (uint64_t)MAX(records, 0);
	describe_rings(disk, status);
}

/* The rest of such a disk belongs to the thread that opens it. */
static void describe_absent(const struct store_disk *disk, struct store_disk_status *status)
{
	enum store_tier tier = disk->member.wanted.tier;

	describe_counters(disk, status);
	status->tier = tier == STORE_TIER_DETECT ? STORE_TIER_SSD : tier;
	if (disk->member.phase == MEMBER_OPENING) {
		status->state = STORE_DISK_OPENING;
		error_format(&status->problem, "it is still opening, and joins when it is ready");
	} else {
		status->state = STORE_DISK_UNAVAILABLE;
		status->problem = disk->problem;
	}
}

bool store_disk_status(struct store *store, size_t disk, struct store_disk_status *status)
{
	struct members *members = &store->members;

	pthread_mutex_lock(&members->lock);

	bool exists = disk < members->listed_count;

	if (exists && members->listed[disk]->member.phase == MEMBER_JOINED)
		disk_describe(members->listed[disk], status);
	else if (exists)
		describe_absent(members->listed[disk], status);
	pthread_mutex_unlock(&members->lock);
	return exists;
}

const char *store_tier_name(enum store_tier tier)
{
	static const char *const names[] = { "ram", "ssd", "hdd", "detect" };

	return names[tier];
}

const char *store_disk_state_name(enum store_disk_state state)
{
	static const char *const names[] = { "active", "failed", "unavailable", "opening" };

	return names[state];
}

const char *store_ring_name(enum store_ring ring)
{
	static const char *const names[] = { "probation", "main", "free" };

	return names[ring];
}

/* False for a disk that has just been removed. */
static bool find_number(struct members *members, const struct store_disk *disk, size_t *number)
{
	pthread_mutex_lock(&members->lock);
	for (*number = 0; *number < members->listed_count && members->listed[*number] != disk;)
		++*number;

	bool found = *number < members->listed_count;

	pthread_mutex_unlock(&members->lock);
	return found;
}

bool store_locate(struct store *store, const struct store_key *key, struct store_location *location)
{
	struct pending_stripe *stripe = pending_lock(&store->pending, key);
	const struct pending *item = pending_find(stripe, key);
	struct index_entry entry = { .hits = item ? item->hits : 0 };
	const struct store_disk *disk =
		item ? item->disk : store_find_written(store, key, false, &entry);

	*location = (struct store_location){ .queued = item != NULL, .hits = entry.hits };
	pending_unlock(stripe);
	if (!disk || !find_number(&store->members, disk, &location->disk))
		return false;
	if (!location->queued)
		location->ring = disk->segments.all[segment_at(disk, entry.offset)].ring;
	return true;
}

static bool readmit(struct members *members, const char *path, struct error *error)
{
	for (size_t i = 0; i < members->listed_count; i++) {
		struct store_disk *disk = members->listed[i];

		if (strcmp(disk->name, path) != 0)
			continue;
		if (disk->member.phase == MEMBER_UNAVAILABLE)
			return error_set(error, "%s could not be opened; mend that and reload",
					 path);
		if (disk->member.phase == MEMBER_OPENING || disk_is_active(disk))
			return error_set(error, "%s has not failed", path);
		writer_ask_readmission(&disk->writer);
		return true;
	}
	return error_set(error, "no disk has the path %s; `ringside status` lists them", path);
}

bool store_readmit(struct store *store, const char *path, struct error *error)
{
	pthread_mutex_lock(&store->members.lock);

	bool begun = readmit(&store->members, path, error);

	pthread_mutex_unlock(&store->members.lock);
	return begun;
}

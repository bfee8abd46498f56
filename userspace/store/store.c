/* Opening and closing the store, and what concerns all its disks at once. */
#include <stdlib.h>

#include "store/internal.h"
#include "upgrade/inheritance.h"

#define DIRECT_AREA_SHARE_OF_MEMORY 8
#define DEFAULT_QUEUE_BYTES (32 * MIB)
#define DEFAULT_PATIENCE_MS 5000

/* Disks may be added later, but no more of them can be in the page cache than there is memory. */
static uint64_t cacheable_bytes(const struct store_options *options)
{
	uint64_t bytes = options->memory_bytes;

	for (size_t i = 0; i < options->disk_count; i++)
		bytes += options->disks[i].size_bytes;
	return bytes;
}

static bool populate(struct store *store, const struct store_options *options)
{
	const char *directory = options->state_directory;

	store->options = *options;
	store->options.disks = NULL;
	store->options.queue_bytes = options->queue_bytes ?: DEFAULT_QUEUE_BYTES;
	store->options.state_directory = directory ? strdup(directory) : NULL;
	store->max_payload = FORMAT_SMALLEST_MAX_PAYLOAD_BYTES;
	members_init(&store->members);
	handover_init(&store->handover);
	pending_table_init(&store->pending);
	store->direct_area =
		direct_area_create(options->memory_bytes / DIRECT_AREA_SHARE_OF_MEMORY);
	return absence_load(&store->absence, directory, options->absence_keys) &&
	       (store->options.state_directory || !directory) && store->direct_area &&
	       placement_init(&store->placement, options->memory_bytes) &&
	       verified_init(&store->verified, cacheable_bytes(options));
}

struct store *store_open(const struct store_options *options, struct error *error)
{
	struct store *store = calloc(1, sizeof(*store));

	if (!store || !populate(store, options))
		error_format(error, "no memory for the store; free some");
	else if (store_set_disks(store, options->disks, options->disk_count, error) &&
		 members_await_start(store, options->patience_ms ?: DEFAULT_PATIENCE_MS, error) &&
		 (inheritance_is_pending() || absence_start(&store->absence, error)))
		return store;
	store_close(store);
	return NULL;
}

void store_close(struct store *store)
{
	if (!store)
		return;

	bool ended = members_close(store);

	absence_stop(&store->absence);
	/* A thread that hangs on one disk may reach any part of the store when it wakes. */
	if (!ended)
		return;
	handover_release(&store->handover);
	absence_release(&store->absence);
	placement_release(&store->placement);
	verified_release(&store->verified);
	direct_area_drop(store->direct_area);
	free((void *)store->options.state_directory);
	free(store);
}

void store_flush(struct store *store)
{
	struct members *members = &store->members;
	struct writer *writers[STORE_MAX_DISKS];
	uint64_t tickets[STORE_MAX_DISKS];
	size_t count = 0;

	/* A disk that is on the list has not been asked to stop, so it will answer. */
	pthread_mutex_lock(&members->lock);
	for (size_t i = 0; i < members->listed_count; i++) {
		if (members->listed[i]->member.phase != MEMBER_JOINED)
			continue;
		writers[count] = &members->listed[i]->writer;
		tickets[count] = writer_ask_flush(writers[count]);
		count++;
	}
	pthread_mutex_unlock(&members->lock);
	for (size_t i = 0; i < count; i++)
		writer_await_flush(writers[i], tickets[i]);
	absence_save(&store->absence);
}

uint64_t store_capacity_bytes(const struct store *store)
{
	return store->capacity_bytes;
}

size_t store_max_payload(const struct store *store)
{
	return store->max_payload;
}

uint64_t store_oldest_sequence(struct store *store)
{
	struct members *members = &store->members;
	uint64_t oldest = STORE_NO_SEQUENCE;

	pthread_mutex_lock(&members->lock);
	for (size_t i = 0; i < members->listed_count; i++) {
		const struct store_disk *disk = members->listed[i];
		uint64_t sequence = disk->writer.oldest_sequence;

		if (disk->member.phase == MEMBER_OPENING)
			oldest = 0;
		else if (disk_is_serving(disk))
			oldest = MIN(oldest, sequence);
	}
	pthread_mutex_unlock(&members->lock);
	return oldest;
}

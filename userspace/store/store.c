/* Opening and closing the store, and what concerns all its disks at once. */
#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/thread.h"
#include "store/internal.h"

#define DIRECT_AREA_SHARE_OF_MEMORY 8
#define MAX_DIRECT_AREA_BYTES (256 * MIB)
#define DEFAULT_QUEUE_BYTES (32 * MIB)

struct opening {
	pthread_t thread;
	bool has_thread;
	struct store_disk *disk;
	const struct store_disk_options *options;
	const struct store_options *shared;
	bool opened;
};

static void *open_disk(void *argument)
{
	struct opening *opening = argument;

	opening->opened = disk_open(opening->disk, opening->options, opening->shared,
				    &opening->disk->problem);
	return NULL;
}

/* All at once, so that a start takes as long as the slowest disk. */
static void open_disks(struct store *store, const struct store_options *options,
		       struct opening *openings)
{
	for (size_t i = 0; i < store->disk_count; i++) {
		struct opening *opening = &openings[i];

		opening->disk = store->disks[i];
		opening->options = &options->disks[i];
		opening->shared = options;
		opening->has_thread = thread_start(&opening->thread, "store-open", open_disk,
						   opening, &opening->disk->problem);
	}
	for (size_t i = 0; i < store->disk_count; i++)
		if (openings[i].has_thread)
			pthread_join(openings[i].thread, NULL);
}

/* The disk whose trouble must stop the start, if any. */
static const struct store_disk *find_obstacle(const struct opening *openings, size_t count)
{
	bool any_opened = false;

	for (size_t i = 0; i < count; i++) {
		if (openings[i].disk->device.in_use)
			return openings[i].disk;
		any_opened |= openings[i].opened;
	}
	return any_opened ? NULL : openings[0].disk;
}

static bool start_disks(struct store *store, const struct opening *openings, struct error *error)
{
	const struct store_disk *obstacle = find_obstacle(openings, store->disk_count);

	if (obstacle)
		return error_set(error, "store %s: %s", obstacle->name, obstacle->problem.text);
	store->max_payload = SIZE_MAX;
	for (size_t i = 0; i < store->disk_count; i++) {
		struct store_disk *disk = store->disks[i];

		if (!openings[i].opened) {
			log_line("store %s: left out: %s", disk->name, disk->problem.text);
			disk_unload(disk);
			continue;
		}
		store->capacity_bytes += disk->superblock.size_bytes;
		store->max_payload = MIN(store->max_payload, disk->superblock.max_payload_bytes);
		if (!writer_start(disk, error) || !readers_start(disk, error))
			return error_set(error, "store %s: %s", disk->name, error->text);
	}
	return true;
}

static bool prepare_reading(struct store *store, uint64_t memory_bytes, struct error *error)
{
	doorkeeper_init(&store->doorkeeper, memory_bytes, store->capacity_bytes);
	store->direct_area = direct_area_create(
		MIN(memory_bytes / DIRECT_AREA_SHARE_OF_MEMORY, MAX_DIRECT_AREA_BYTES));
	return (store->direct_area && verified_init(&store->verified, store->capacity_bytes)) ||
	       error_set(error, "no memory for the store; free some");
}

static bool populate(struct store *store, const struct store_options *options)
{
	store->may_rescue = options->may_rescue;
	store->context = options->context;
	store->memory_bytes = options->memory_bytes;
	if (options->state_directory) {
		store->state_directory = strdup(options->state_directory);
		if (!store->state_directory)
			return false;
	}
	store->disks = calloc(options->disk_count, sizeof(struct store_disk *));
	while (store->disks && store->disk_count < options->disk_count) {
		struct store_disk *disk =
			disk_create(store, options->disks[store->disk_count].path);

		if (!disk)
			return false;
		disk->writer.limit_bytes = options->queue_bytes ?: DEFAULT_QUEUE_BYTES;
		store->disks[store->disk_count++] = disk;
	}
	return store->disks && placement_init(&store->placement, options->memory_bytes);
}

struct store *store_open(const struct store_options *options, struct error *error)
{
	if (!options->disk_count || options->disk_count > STORE_MAX_DISKS) {
		error_format(error, "a store cannot have %zu disks; give from 1 to %d",
			     options->disk_count, STORE_MAX_DISKS);
		return NULL;
	}

	struct store *store = calloc(1, sizeof(*store));
	struct opening *openings = calloc(options->disk_count, sizeof(*openings));
	bool opened = false;

	if (store && openings && populate(store, options)) {
		pending_table_init(&store->pending);
		open_disks(store, options, openings);
		opened = start_disks(store, openings, error) &&
			 prepare_reading(store, options->memory_bytes, error);
	} else {
		error_format(error, "no memory for the store; free some");
	}
	free(openings);
	if (opened)
		return store;
	store_close(store);
	return NULL;
}

static bool stop_disks(struct store *store)
{
	int64_t asked_ms = clock_monotonic_ms();
	bool stopped = true;

	for (size_t i = 0; i < store->disk_count; i++) {
		readers_stop(&store->disks[i]->readers);
		writer_stop(&store->disks[i]->writer);
	}
	for (size_t i = 0; i < store->disk_count; i++)
		stopped &= disk_join(store->disks[i], asked_ms);
	return stopped;
}

void store_close(struct store *store)
{
	/* A thread that hangs on one disk may reach any part of the store when it wakes. */
	if (!store || !stop_disks(store))
		return;
	for (size_t i = 0; i < store->disk_count; i++)
		disk_destroy(store->disks[i]);
	placement_release(&store->placement);
	verified_release(&store->verified);
	direct_area_drop(store->direct_area);
	free(store->disks);
	free(store->state_directory);
	free(store);
}

void store_flush(struct store *store)
{
	uint64_t tickets[STORE_MAX_DISKS];
	size_t count = store->disk_count;

	for (size_t i = 0; i < count; i++)
		tickets[i] = writer_ask_flush(&store->disks[i]->writer);
	for (size_t i = 0; i < count; i++)
		writer_await_flush(&store->disks[i]->writer, tickets[i]);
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
	uint64_t oldest = STORE_NO_SEQUENCE;

	for (size_t i = 0; i < store->disk_count; i++) {
		uint64_t sequence = store->disks[i]->writer.oldest_sequence;

		if (disk_is_active(store->disks[i]))
			oldest = MIN(oldest, sequence);
	}
	return oldest;
}

#include "store/disk.h"

#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "store/health.h"
#include "store/replay.h"

#define MAX_BUFFER_BYTES (2 * MIB + 512 * KIB)
/* This many errors, with no quiet spell between them, take a disk out. */
#define MAX_ERRORS 8
#define QUIET_SPELL_MS 60000
/* A stop gives up on a disk that is silent for this long, which is no worse than a crash. */
#define HUNG_MS 30000
#define JOIN_POLL_MS 100

struct store_disk *disk_create(struct store *store, const char *path)
{
	struct store_disk *disk = aligned_alloc(_Alignof(struct store_disk), sizeof(*disk));

	if (!disk)
		return NULL;
	memset(disk, 0, sizeof(*disk));
	disk->store = store;
	disk->state = STORE_DISK_UNAVAILABLE;
	disk->tier = STORE_TIER_SSD;
	pthread_mutex_init(&disk->owner_lock, NULL);
	writer_init(&disk->writer);
	readers_init(&disk->readers);
	disk->name = strdup(path ? path : "memory");
	if (!disk->name) {
		free(disk);
		return NULL;
	}
	return disk;
}

void disk_unload(struct store_disk *disk)
{
	disk->state = STORE_DISK_UNAVAILABLE;
	for (size_t ring = 0; ring < ARRAY_LENGTH(disk->heads); ring++)
		head_release(disk, &disk->heads[ring]);
	reclaim_release(&disk->reclaim);
	segments_release(&disk->segments);
	index_release(&disk->index);
	device_close(&disk->device);
	free(disk->scratch);
	disk->scratch = NULL;
}

static bool join_thread(const struct store_disk *disk, pthread_t thread, int64_t asked_ms)
{
	for (;;) {
		int64_t due_ms = clock_wall_ms() + JOIN_POLL_MS;
		struct timespec deadline = { due_ms / 1000, due_ms % 1000 * 1000000 };
		int64_t answered_ms = disk->answered_ms;

		if (pthread_timedjoin_np(thread, NULL, &deadline) == 0)
			return true;
		if (answered_ms == disk->answered_ms &&
		    clock_monotonic_ms() - MAX(asked_ms, answered_ms) >= HUNG_MS) {
			pthread_detach(thread);
			return false;
		}
	}
}

bool disk_join(struct store_disk *disk, int64_t asked_ms)
{
	bool joined = !disk->writer.has_thread || join_thread(disk, disk->writer.thread, asked_ms);

	for (size_t i = 0; i < disk->readers.thread_count; i++)
		joined &= join_thread(disk, disk->readers.threads[i], asked_ms);
	if (joined) {
		/* A reader may have taken it out after the writer's last look. */
		if (disk->writer.has_thread)
			writer_record_failure(disk);
		return true;
	}
	pthread_mutex_lock(&disk->owner_lock);
	disk->state = STORE_DISK_UNAVAILABLE;
	pthread_mutex_unlock(&disk->owner_lock);
	log_line("store %s: no answer for %d s, so stopping without it; check the disk", disk->name,
		 HUNG_MS / 1000);
	return false;
}

void disk_destroy(struct store_disk *disk)
{
	if (!disk)
		return;
	disk_unload(disk);
	free(disk->name);
	free(disk);
}

bool disk_load(struct store_disk *disk, const struct superblock *superblock, struct error *error)
{
	disk->superblock = *superblock;
	disk->layout = superblock_layout(superblock);
	disk->placement_seed = superblock->identity;
	disk->buffer_bytes = MIN(superblock->segment_bytes, MAX_BUFFER_BYTES);
	disk->scratch = aligned_alloc(FORMAT_PAGE_BYTES, disk->buffer_bytes);
	if (!disk->scratch || !head_init(disk, STORE_RING_PROBATION) ||
	    !head_init(disk, STORE_RING_MAIN) || !reclaim_init(disk) ||
	    !index_init(&disk->index, superblock))
		return error_set(error,
				 "no memory for its index of %ju MiB; free some, or format it for "
				 "a larger average object",
				 (uintmax_t)(superblock->index_bytes / MIB));
	disk->state = disk->store && health_has_failed_before(disk) ? STORE_DISK_FAILED
								    : STORE_DISK_ACTIVE;
	if (!segments_load(disk, error))
		return false;
	if (disk_is_active(disk))
		replay_disk(disk);
	return true;
}

/* What the options leave open stays as it is. */
static bool options_match(const struct store_disk_options *options,
			  const struct superblock *superblock)
{
	uint64_t size_bytes = align_down(options->size_bytes, FORMAT_PAGE_BYTES);
	uint64_t average_bytes = options->average_record_bytes;

	return (!options->size_bytes || size_bytes == superblock->size_bytes) &&
	       (!average_bytes ||
		index_bytes_for(superblock->size_bytes / average_bytes) == superblock->index_bytes);
}

static bool settle_label(struct store_disk *disk, const struct store_disk_options *options,
			 bool overwrite, struct label *label, struct error *error)
{
	struct device *device = &disk->device;
	bool usable = label_is_usable(label, device, error);
	bool matches = usable && options_match(options, &label->superblock);

	if (label->kind == LABEL_BLANK || (overwrite && !matches)) {
		label->valid_copies = 2;
		return label_plan(device, options, &label->superblock, error) &&
		       label_format(device, &label->superblock, error);
	}
	if (usable && !matches)
		log_line("store %s: keeping its size of %ju MiB and its index, which differ from "
			 "those asked for; --overwrite-store would empty and resize it",
			 disk->name, (uintmax_t)(label->superblock.size_bytes / MIB));
	return usable;
}

bool disk_open(struct store_disk *disk, const struct store_disk_options *options,
	       const struct store_options *shared, struct error *error)
{
	struct device *device = &disk->device;
	struct label label;

	if (options->tier != STORE_TIER_DETECT)
		disk->tier = options->tier;
	if (!device_open(device, options->path ? disk->name : NULL,
			 options->size_bytes ? DEVICE_CREATE : DEVICE_WRITE, shared->io, error) ||
	    !label_read(device, &label, error) ||
	    !settle_label(disk, options, shared->overwrite, &label, error) ||
	    !disk_load(disk, &label.superblock, error))
		return false;
	if (options->tier == STORE_TIER_DETECT)
		disk->tier = device_tier(device);
	disk->zero_copy = device_enable_sendfile(device, label.superblock.segment_bytes);
	if (!disk_is_active(disk)) {
		log_line("store %s: it has failed, and stays out until it is re-admitted",
			 disk->name);
		return true;
	}
	if (!disk->zero_copy)
		log_line(
			"store %s: sendfile is not safe on this file system, so bodies are copied; "
			"ext4, XFS or a raw device would be faster",
			disk->name);
	if (label.valid_copies < 2) {
		log_line("store %s: repairing a damaged superblock copy", disk->name);
		return label_write(device, &label.superblock, error);
	}
	/* What a killed process wrote is in the index now, so it has to be durable. */
	(void)disk_sync(disk);
	return true;
}

void disk_note_error(struct store_disk *disk, const char *verb, int result)
{
	enum store_disk_state active = STORE_DISK_ACTIVE;
	int64_t now_ms = clock_monotonic_ms();

	disk->counters.errors++;
	log_throttled("store %s: cannot %s it: %s", disk->name, verb, strerror(-result));
	if (now_ms - atomic_exchange(&disk->last_error_ms, now_ms) > QUIET_SPELL_MS)
		disk->recent_errors = 0;
	if (++disk->recent_errors >= MAX_ERRORS &&
	    atomic_compare_exchange_strong(&disk->state, &active, STORE_DISK_FAILED))
		log_line("store %s: taken out after %d errors; replace it or re-admit it",
			 disk->name, MAX_ERRORS);
}

void disk_note_damage(struct store_disk *disk, uint64_t offset)
{
	disk->counters.checksum_errors++;
	log_throttled("store %s: dropped a damaged record at byte %ju", disk->name,
		      (uintmax_t)offset);
}

bool disk_reports_residency(struct store_disk *disk)
{
	bool hides = !device_reports_residency(&disk->device);

	if (atomic_exchange(&disk->hides_residency, hides) != hides && hides)
		log_line("store %s: before Linux 6.5 only a user who may write it can see what is "
			 "cached, so bodies are copied; give it to the daemon's user",
			 disk->name);
	return !hides;
}

static void note_latency(struct disk_latency *latency, int64_t began_us)
{
	uint64_t elapsed_us = (uint64_t)(clock_monotonic_us() - began_us);
	size_t bucket = 0;

	while (bucket < STORE_LATENCY_BUCKETS - 1 && elapsed_us > store_latency_bound_us(bucket))
		bucket++;
	latency->buckets[bucket]++;
	latency->sum_us += elapsed_us;
}

static bool succeeded(struct store_disk *disk, const char *verb, int result)
{
	disk->answered_ms = clock_monotonic_ms();
	if (result)
		disk_note_error(disk, verb, result);
	return !result;
}

bool disk_read(struct store_disk *disk, void *bytes, size_t size, uint64_t offset,
	       enum device_read how)
{
	int64_t began_us = clock_monotonic_us();

	if (!disk_is_active(disk))
		return false;

	int result = disk->device.io->read(&disk->device, bytes, size, offset, how);

	note_latency(&disk->read_latency, began_us);
	disk->counters.reads++;
	disk->counters.read_bytes += result ? 0 : size;
	return succeeded(disk, "read", result);
}

bool disk_write(struct store_disk *disk, const void *bytes, size_t size, uint64_t offset)
{
	int64_t began_us = clock_monotonic_us();

	if (!disk_is_active(disk))
		return false;

	int result = disk->device.io->write(&disk->device, bytes, size, offset);

	note_latency(&disk->write_latency, began_us);
	disk->counters.writes++;
	disk->counters.written_bytes += result ? 0 : size;
	return succeeded(disk, "write", result);
}

bool disk_sync(struct store_disk *disk)
{
	return disk_is_active(disk) &&
	       succeeded(disk, "sync", disk->device.io->sync(&disk->device));
}

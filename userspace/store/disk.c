#include "store/disk.h"

#include <stdlib.h>

#include "base/clock.h"
#include "base/huge.h"
#include "base/log.h"
#include "store/handover.h"
#include "store/replay.h"
#include "store/set/grow.h"

#define MAX_BUFFER_BYTES (2 * MIB + 512 * KIB)
#define SECTOR_BYTES 512
/* Reading around damage cuts what fails into this many pieces, and bears this many failures. */
#define PIECES 64
#define MAX_FAILED_PIECES 48
/* A stop gives up on a disk that is silent for this long, which is no worse than a crash. */
#define HUNG_MS 30000
#define JOIN_POLL_MS 100

struct store_disk *disk_create(struct store *store, const char *name)
{
	struct store_disk *disk = aligned_alloc(_Alignof(struct store_disk), sizeof(*disk));

	if (!disk)
		return NULL;
	memset(disk, 0, sizeof(*disk));
	disk->store = store;
	disk->state = STORE_DISK_UNAVAILABLE;
	disk->tier = STORE_TIER_SSD;
	pthread_mutex_init(&disk->owner_lock, NULL);
	pthread_mutex_init(&disk->health.lock, NULL);
	writer_init(&disk->writer);
	readers_init(&disk->readers);
	disk->name = strdup(name);
	if (!disk->name) {
		free(disk);
		return NULL;
	}
	return disk;
}

static void release_buffers(struct store_disk *disk)
{
	disk->state = STORE_DISK_UNAVAILABLE;
	for (size_t ring = 0; ring < ARRAY_LENGTH(disk->heads); ring++)
		head_release(disk, &disk->heads[ring]);
	reclaim_release(&disk->reclaim);
	free(disk->scratch);
	disk->scratch = NULL;
}

static void release_contents(struct store_disk *disk)
{
	release_buffers(disk);
	segments_release(&disk->segments);
	index_release(&disk->index);
	disk->checkpoint = (struct checkpoint){ 0 };
}

void disk_unload(struct store_disk *disk)
{
	release_contents(disk);
	device_close(&disk->device);
}

void disk_retire(struct store_disk *disk)
{
	release_buffers(disk);
	segments_discard(disk);
	huge_discard((void *)disk->index.slots, disk->index.bytes);
	device_disconnect(&disk->device);
}

void disk_abandon(struct store_disk *disk)
{
	pthread_mutex_lock(&disk->owner_lock);
	disk->state = STORE_DISK_UNAVAILABLE;
	pthread_mutex_unlock(&disk->owner_lock);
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
	disk_abandon(disk);
	log_line("store %s: no answer for %d s, so it is not saved; check the disk", disk->name,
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
	disk->identity = disk->placement_seed = superblock->identity;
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

/* A store that has grown has up to a segment more than was planned. */
static bool index_matches(const struct store_disk_options *options,
			  const struct superblock *superblock)
{
	return !options->average_record_bytes ||
	       superblock->index_bytes - index_bytes_for(superblock->size_bytes /
							 options->average_record_bytes) <=
		       superblock->segment_bytes;
}

/* What the options leave open stays as it is. */
static bool options_match(const struct store_disk_options *options,
			  const struct superblock *superblock)
{
	return (!options->size_bytes ||
		align_down(options->size_bytes, FORMAT_PAGE_BYTES) == superblock->size_bytes) &&
	       index_matches(options, superblock);
}

static bool settle_label(struct store_disk *disk, const struct store_disk_options *options,
			 bool overwrite, struct label *label, struct error *error)
{
	struct device *device = &disk->device;
	bool usable = label_is_usable(label, device, error);

	if (label->kind != LABEL_BLANK &&
	    (!overwrite || (usable && options_match(options, &label->superblock))))
		return usable;
	label->valid_copies = 2;
	return label_plan(device, options, &label->superblock, error) &&
	       label_format(device, &label->superblock, error);
}

/* False only if the disk cannot be used afterwards. */
static bool grow_if_asked(struct store_disk *disk, const struct store_disk_options *options,
			  struct label *label, struct error *error)
{
	struct superblock fresh, plan;

	if (options->size_bytes <= disk->superblock.size_bytes || !disk_is_active(disk) ||
	    !label_plan(&disk->device, options, &fresh, error) ||
	    !grow_plan(&disk->superblock, fresh.size_bytes, fresh.index_bytes, &plan))
		return true;
	log_line("store %s: growing it from %ju to %ju MiB", disk->name,
		 (uintmax_t)(disk->superblock.size_bytes / MIB),
		 (uintmax_t)(plan.size_bytes / MIB));
	if (!grow_disk(disk, &plan, error))
		log_line("store %s: not grown: %s", disk->name, error->text);
	release_contents(disk);
	return label_read(&disk->device, label, error) &&
	       label_is_usable(label, &disk->device, error) &&
	       disk_load(disk, &label->superblock, error);
}

static void report_differences(const struct store_disk *disk,
			       const struct store_disk_options *options)
{
	uint64_t size_bytes = disk->superblock.size_bytes;

	if (disk->device.is_inherited && options->size_bytes > size_bytes + FORMAT_PAGE_BYTES)
		log_line("store %s: an upgrade keeps its size of %ju MiB; reload to grow it",
			 disk->name, (uintmax_t)(size_bytes / MIB));
	else if (!options_match(options, &disk->superblock))
		log_line("store %s: keeping its size of %ju MiB and its index, which differ from "
			 "those asked for; --overwrite-store would empty and resize it",
			 disk->name, (uintmax_t)(size_bytes / MIB));
	else if (!options->size_bytes &&
		 disk->device.size_bytes >= size_bytes + disk->superblock.segment_bytes)
		log_line("store %s: it uses %ju of %ju MiB; give it a larger size to grow it",
			 disk->name, (uintmax_t)(size_bytes / MIB),
			 (uintmax_t)(disk->device.size_bytes / MIB));
}

static void note_copying(struct store_disk *disk, const char *reason)
{
	if (disk->copy_reason != reason && atomic_exchange(&disk->copy_reason, reason) != reason &&
	    reason)
		log_line("store %s: bodies are copied, not sent with sendfile: %s", disk->name,
			 reason);
}

bool disk_claim(struct store_disk *disk, const struct store_disk_options *options,
		const struct store_options *shared, struct error *error)
{
	return device_adopt(&disk->device, handover_take_disk(options), options->path,
			    options->size_bytes ? DEVICE_CREATE : DEVICE_WRITE, shared, error);
}

bool disk_open(struct store_disk *disk, const struct store_disk_options *options, bool overwrite,
	       struct error *error)
{
	struct device *device = &disk->device;
	struct label label;

	if (!label_read(device, &label, error) ||
	    !(device->is_inherited ? label_is_usable(&label, device, error)
				   : settle_label(disk, options, overwrite, &label, error)) ||
	    !disk_load(disk, &label.superblock, error) ||
	    (!device->is_inherited && !grow_if_asked(disk, options, &label, error)))
		return false;
	report_differences(disk, options);
	disk->tier = options->tier == STORE_TIER_DETECT ? device_tier(device) : options->tier;
	note_copying(disk, device_enable_sendfile(device, label.superblock.segment_bytes));
	disk->zero_copy = !disk->copy_reason;
	if (!disk_is_active(disk)) {
		log_line("store %s: it has failed, and stays out until it is re-admitted",
			 disk->name);
	} else if (label.valid_copies < 2) {
		log_line("store %s: repairing a damaged superblock copy", disk->name);
		if (!label_write(device, &label.superblock, error))
			log_line("store %s: going on with one copy: %s", disk->name, error->text);
	}
	/* What a killed process wrote is in the index now, so it has to be durable. */
	(void)disk_sync(disk);
	device->is_opening = false;
	return true;
}

static void note_error_at(struct store_disk *disk, const char *verb, int result,
			  struct bad_place place)
{
	disk->counters.errors++;
	log_throttled("store %s: cannot %s it: %s", disk->name, verb, strerror(-result));
	health_note_error(disk, place);
}

void disk_note_error(struct store_disk *disk, const char *verb, int result)
{
	note_error_at(disk, verb, result, (struct bad_place){ 0 });
}

void disk_note_damage(struct store_disk *disk, uint64_t offset)
{
	disk->counters.checksum_errors++;
	log_throttled("store %s: dropped a damaged record at byte %ju", disk->name,
		      (uintmax_t)offset);
}

bool disk_reports_residency(struct store_disk *disk)
{
	bool reports = device_reports_residency(&disk->device);

	note_copying(disk,
		     reports ? NULL
			     : "without cachestat (before Linux 6.5, and on overlayfs), only a "
			       "user who may write it can see what is cached; give it to the "
			       "daemon's user");
	return reports;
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

static bool succeeded(struct store_disk *disk, const char *verb, int result, uint64_t offset,
		      size_t size)
{
	disk->answered_ms = clock_monotonic_ms();
	if (result)
		note_error_at(disk, verb, result, (struct bad_place){ offset, offset + size });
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
	return succeeded(disk, "read", result, offset, size);
}

enum disk_damage disk_read_around(struct store_disk *disk, void *bytes, size_t size,
				  uint64_t offset, int filler)
{
	/* The pieces that are being read, each within one that has failed. */
	struct {
		size_t end, step;
	} levels[8] = { { size, size } }, *level = levels;
	enum disk_damage damage = DISK_WHOLE;
	size_t done = 0;

	for (unsigned failures = 0; done < size && failures < MAX_FAILED_PIECES;) {
		while (done == level->end)
			level--;

		size_t piece = MIN(level->step, level->end - done);

		if (disk_read(disk, (char *)bytes + done, piece, offset + done,
			      DEVICE_READ_DIRECT)) {
			done += piece;
			continue;
		}
		failures++;
		if (piece > SECTOR_BYTES) {
			(++level)->end = done + piece;
			level->step = piece > FORMAT_PAGE_BYTES
					      ? align_up(piece / PIECES, FORMAT_PAGE_BYTES)
					      : SECTOR_BYTES;
			continue;
		}
		memset((char *)bytes + done, filler, piece);
		done += piece;
		damage = DISK_SCRATCHED;
	}
	memset((char *)bytes + done, filler, size - done);
	return done < size ? DISK_UNREADABLE : damage;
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
	return succeeded(disk, "write", result, offset, size);
}

bool disk_sync(struct store_disk *disk)
{
	return disk_is_active(disk) &&
	       succeeded(disk, "sync", disk->device.io->sync(&disk->device), 0, 0);
}

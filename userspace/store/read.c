#include "store/read.h"

#include "base/clock.h"
#include "base/metrics.h"
#include "store/internal.h"

/* Another process may bring pages in unseen, so no verification is trusted for longer. */
#define VERIFIED_FOR_S 60
/* A pin this soon after a look need not ask the kernel again, and a look covers this much. */
#define RESIDENT_FOR_US 100
#define RESIDENT_AHEAD_BYTES (128 * KIB)
/* A record may be rescued between a lookup and its read. */
#define ATTEMPTS 3
/* Up to this size, what was read directly leaves its landing at once. */
#define MAX_COPIED_BYTES (128 * KIB)

METRIC_COUNTER(direct_reads, "ringside_direct_reads_total", "",
	       "Cold records that were read without entering the page cache.");

/* A record that the index points at. */
struct target {
	struct store_disk *disk;
	const struct store_key *key;
	uint64_t offset;
	uint64_t size; /* to the end of the last page that it is known to span */
	uint64_t lap, nonce;
	const struct segment *segment;
	bool may_be_paged; /* and on a disk that has extents */
};

enum outcome {
	OUTCOME_FOUND,
	OUTCOME_OTHER, /* another key's record with the same tag, or no memory */
	OUTCOME_DAMAGED, /* or overwritten */
	OUTCOME_UNREADABLE,
};

/* True if a disk has to be read; otherwise `read` is complete. */
static bool aim(struct store *store, const struct store_key *key, bool touch,
		struct store_read *read, struct target *target)
{
	struct pending_stripe *stripe = pending_lock(&store->pending, key);
	struct pending *item = store_find_pending(stripe, key, touch);
	struct store_disk *disk = NULL;
	struct index_entry entry;

	if (item)
		*read = (struct store_read){ .state = STORE_READ_FOUND,
					     .sequence = item->sequence,
					     .blob = blob_hold(item->blob),
					     .payload = item->payload };
	else
		disk = store_find_written(store, key, touch, &entry);
	pending_unlock(stripe);
	if (!disk)
		return false;

	const struct segment *segment = &disk->segments.all[segment_at(disk, entry.offset)];
	uint64_t size = entry.pages * FORMAT_PAGE_BYTES - entry.offset % FORMAT_PAGE_BYTES;

	*target = (struct target){
		.disk = disk,
		.key = key,
		.offset = entry.offset,
		.size = size,
		.lap = segment->lap,
		.nonce = segment->nonce,
		.segment = segment,
		.may_be_paged = disk->zero_copy && entry.offset % FORMAT_PAGE_BYTES == 0 &&
				size > RECORD_PAGED_MIN_BYTES,
	};
	return true;
}

static void give_extent(const struct target *target, uint32_t payload_bytes, int64_t now_us,
			struct store_read *read)
{
	*read = (struct store_read){
		.state = STORE_READ_FOUND,
		.sequence = STORE_NO_SEQUENCE,
		.extent = { .disk = target->disk,
			    .fd = target->disk->device.fd,
			    .offset = target->offset + sizeof(struct record_header),
			    .length = payload_bytes,
			    .lap = target->lap,
			    .resident_us = now_us,
			    .resident_end = payload_bytes },
	};
}

/*
 * Whoever may bring a verified record's pages back in first removes it from the table. So pages
 * that are seen resident, and then still found verified, are the ones that were checked.
 */
static bool is_still_verified(struct store_disk *disk, uint64_t header_offset, uint64_t offset,
			      uint64_t size)
{
	struct verified_table *table = &disk->store->verified;
	struct verified_record record;

	if (device_is_resident(&disk->device, offset, size))
		return verified_find(table, disk, header_offset, &record);
	verified_remove(table, disk, header_offset);
	return false;
}

/* This has to precede any read of the target, for its effect on the table. */
static bool find_extent(const struct target *target, unsigned flags, struct store_read *read)
{
	struct verified_record record;

	if (!target->may_be_paged ||
	    !verified_find(&target->disk->store->verified, target->disk, target->offset, &record) ||
	    !is_still_verified(target->disk, target->offset, target->offset,
			       record_bytes(record.payload_bytes)))
		return false;

	int64_t now_us = clock_monotonic_us();

	if (!(flags & STORE_READ_EXTENT) || record.lap != target->lap ||
	    now_us / 1000000 - record.checked_s >= VERIFIED_FOR_S ||
	    memcmp(&record.key, target->key, sizeof(record.key)) != 0)
		return false;
	give_extent(target, record.payload_bytes, now_us, read);
	return true;
}

static bool read_bytes(const struct target *target, struct blob *blob, size_t skipped,
		       enum device_read how)
{
	struct device *device = &target->disk->device;
	char *bytes = blob->data + skipped;
	size_t size = blob->size - skipped;

	if (how == DEVICE_READ_NOWAIT)
		return device->io->read(device, bytes, size, target->offset + skipped, how) == 0;
	return disk_read(target->disk, bytes, size, target->offset + skipped, how);
}

static bool resize(struct blob **blob, size_t size)
{
	struct blob *resized = blob_create(size);

	if (!resized)
		return false;
	memcpy(resized->data, (*blob)->data, MIN(size, (*blob)->size));
	blob_drop(*blob);
	*blob = resized;
	return true;
}

static const struct record_header *header_in(const struct blob *blob)
{
	return (const struct record_header *)blob->data;
}

static bool header_is_sound(const struct target *target, const struct record_header *header)
{
	return target->size >= sizeof(*header) &&
	       record_is_plausible(header, target->nonce, &target->disk->superblock) &&
	       header->lap == target->lap;
}

/* For a sound header with its whole payload behind it. */
static enum outcome judge(const struct target *target, const struct record_header *header)
{
	if (header->checksum != record_checksum(header, target->offset))
		return OUTCOME_DAMAGED;
	if (header->kind == RECORD_TOMBSTONE ||
	    memcmp(&header->key, target->key, sizeof(header->key)) != 0)
		return OUTCOME_OTHER;
	return OUTCOME_FOUND;
}

/* Takes the reference. */
static void give_bytes(struct blob *blob, const struct record_header *header,
		       struct store_read *read)
{
	*read = (struct store_read){ .state = STORE_READ_FOUND,
				     .sequence = header->sequence,
				     .blob = blob,
				     .payload = slice_make(header + 1, header->payload_bytes) };
}

static enum outcome fetch_into(const struct target *target, enum device_read how,
			       struct blob **blob)
{
	if (!read_bytes(target, *blob, 0, how))
		return OUTCOME_UNREADABLE;
	if (!header_is_sound(target, header_in(*blob)))
		return OUTCOME_DAMAGED;

	size_t size = record_bytes(header_in(*blob)->payload_bytes);

	/* The index rounds long records down; and a tiny one should not keep a page alive. */
	if ((size > target->size || size < target->size / 2) && !resize(blob, size))
		return OUTCOME_OTHER;
	if (size > target->size && !read_bytes(target, *blob, target->size, how))
		return OUTCOME_UNREADABLE;
	return judge(target, header_in(*blob));
}

static enum outcome fetch(const struct target *target, enum device_read how,
			  struct store_read *read)
{
	struct blob *blob = blob_create(target->size);
	enum outcome outcome = blob ? fetch_into(target, how, &blob) : OUTCOME_OTHER;

	if (outcome == OUTCOME_FOUND)
		give_bytes(blob, header_in(blob), read);
	else
		blob_drop(blob);
	return outcome;
}

/* The whole pages that the index says the target spans. */
static size_t known_span_bytes(const struct target *target)
{
	return target->offset % FORMAT_PAGE_BYTES + target->size;
}

/* Room to read the target into directly, or NULL if it should go through the page cache. */
static struct blob *take_landing(const struct target *target)
{
	struct store_disk *disk = target->disk;
	size_t pages = known_span_bytes(target) / FORMAT_PAGE_BYTES;

	if (disk->device.safety != DEVICE_DIRECT || !disk->zero_copy ||
	    device_is_resident(&disk->device, target->offset, target->size) ||
	    doorkeeper_admits(&disk->store->doorkeeper, target->key, target->size))
		return NULL;
	return landing_take(disk->store->landings, index_most_pages(pages) * FORMAT_PAGE_BYTES);
}

static enum outcome fetch_directly(const struct target *target, struct blob *landing,
				   unsigned flags, struct store_read *read)
{
	size_t lead = target->offset % FORMAT_PAGE_BYTES, known = known_span_bytes(target);
	const struct record_header *header = (const struct record_header *)(landing->data + lead);
	uint64_t start = target->offset - lead;

	metric_add(&direct_reads, 1);
	if (!disk_read(target->disk, landing->data, known, start, DEVICE_READ_DIRECT))
		return OUTCOME_UNREADABLE;
	if (!header_is_sound(target, header))
		return OUTCOME_DAMAGED;

	size_t size = record_bytes(header->payload_bytes);
	size_t span = align_up(lead + size, FORMAT_PAGE_BYTES);

	if (span > landing->size)
		return OUTCOME_DAMAGED;
	landing_trim(landing, span);
	if (span > known && !disk_read(target->disk, landing->data + known, span - known,
				       start + known, DEVICE_READ_DIRECT))
		return OUTCOME_UNREADABLE;

	enum outcome outcome = judge(target, header);

	if (outcome != OUTCOME_FOUND)
		return outcome;
	if (flags & STORE_READ_EXTENT && size > MAX_COPIED_BYTES) {
		give_bytes(blob_hold(landing), header, read);
		return outcome;
	}

	struct blob *copy = blob_create(size);

	if (!copy)
		return OUTCOME_OTHER;
	slice_copy_cold(copy->data, slice_make(header, size));
	give_bytes(copy, header_in(copy), read);
	return outcome;
}

/* Trades bytes that were just verified for the pages that they came from. */
static void trade_for_extent(const struct target *target, struct store_read *read)
{
	struct store_disk *disk = target->disk;
	struct verified_record record = {
		.key = *target->key,
		.disk = disk,
		.offset = target->offset,
		.lap = target->lap,
		.payload_bytes = (uint32_t)read->payload.length,
		.checked_s = (uint32_t)(clock_monotonic_ms() / 1000),
	};

	if (header_in(read->blob)->kind != RECORD_PAGED || !disk_reports_residency(disk) ||
	    !device_is_resident(&disk->device, record.offset, record_bytes(record.payload_bytes)))
		return;
	verified_add(&disk->store->verified, &record);
	blob_drop(read->blob);
	give_extent(target, record.payload_bytes, 0, read);
}

/* False if the record had moved or gone anyway, so that the fault was not the disk's. */
static bool condemn(const struct target *target, enum outcome outcome)
{
	struct store_disk *disk = target->disk;

	if (target->segment->lap != target->lap)
		return false;
	verified_remove(&disk->store->verified, disk, target->offset);
	if (!index_remove_at(&disk->index, key_prefix_of(target->key), target->offset))
		return false;
	if (outcome == OUTCOME_DAMAGED)
		disk_note_damage(disk, target->offset);
	return true;
}

static enum outcome fetch_waiting(const struct target *target, unsigned flags,
				  struct store_read *read)
{
	struct blob *landing = take_landing(target);
	enum outcome outcome = landing ? fetch_directly(target, landing, flags, read)
				       : fetch(target, DEVICE_READ_CACHED, read);

	if (!landing && outcome == OUTCOME_FOUND && flags & STORE_READ_EXTENT &&
	    target->may_be_paged)
		trade_for_extent(target, read);
	blob_drop(landing);
	return outcome;
}

void read_waiting(struct store *store, const struct store_key *key, unsigned flags,
		  struct store_read *result)
{
	struct target target;

	for (int i = 0; i < ATTEMPTS && aim(store, key, false, result, &target); i++) {
		if (find_extent(&target, flags, result))
			return;

		enum outcome outcome = fetch_waiting(&target, flags, result);

		if (outcome == OUTCOME_FOUND || outcome == OUTCOME_OTHER ||
		    condemn(&target, outcome))
			return;
	}
}

static bool may_fetch_at_once(const struct target *target)
{
	struct store_disk *disk = target->disk;

	if (target->size > INDEX_EXACT_PAGES * FORMAT_PAGE_BYTES)
		return false;
	/* Even RWF_NOWAIT starts the disk, and may sleep on its queue or on metadata. */
	if (disk->zero_copy)
		return device_is_resident(&disk->device, target->offset, target->size);
	return !readers_are_saturated(&disk->readers);
}

void store_read_start(struct store *store, struct store_read *read, const struct store_key *key,
		      unsigned flags, struct task *done)
{
	struct target target;

	if (!aim(store, key, !(flags & STORE_READ_UNCOUNTED), read, &target) ||
	    find_extent(&target, flags, read))
		return;
	if (!may_fetch_at_once(&target) ||
	    fetch(&target, DEVICE_READ_NOWAIT, read) != OUTCOME_FOUND)
		readers_submit(target.disk, read, key, flags, done);
	else if (flags & STORE_READ_EXTENT && target.may_be_paged)
		trade_for_extent(&target, read);
}

void store_read_close(struct store_read *read)
{
	if (read->job)
		readers_abandon(read->job);
	blob_drop(read->blob);
	*read = (struct store_read){ 0 };
}

static struct segment *segment_of(const struct store_extent *extent)
{
	return &extent->disk->segments.all[segment_at(extent->disk, extent->offset)];
}

static bool is_resident(struct store_extent *extent, uint64_t offset, uint64_t length)
{
	int64_t now_us = clock_monotonic_us();

	if (now_us - extent->resident_us <= RESIDENT_FOR_US && offset >= extent->resident_start &&
	    offset + length <= extent->resident_end)
		return true;
	length = MIN(MAX(length, RESIDENT_AHEAD_BYTES), extent->length - offset);
	if (!is_still_verified(extent->disk, extent->offset - sizeof(struct record_header),
			       extent->offset + offset, length))
		return false;
	extent->resident_us = now_us;
	extent->resident_start = offset;
	extent->resident_end = offset + length;
	return true;
}

bool store_pin(struct store_extent *extent, uint64_t offset, uint64_t length)
{
	struct segment *segment = segment_of(extent);

	assert(offset <= extent->length && length <= extent->length - offset);
	if (!is_resident(extent, offset, length))
		return false;
	segment->pins++;
	if (segment->lap == extent->lap)
		return true;
	segment->pins--;
	return false;
}

void store_unpin(const struct store_extent *extent)
{
	segment_of(extent)->pins--;
}

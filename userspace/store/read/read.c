#include "store/read/read.h"

#include "base/clock.h"
#include "store/internal.h"

/* Another process may bring pages in unseen, so no verification holds for longer. */
#define VERIFIED_FOR_S 60
/* A pin this soon after a look need not ask the kernel again, and a look covers this much. */
#define RESIDENT_FOR_US 100
#define RESIDENT_AHEAD_BYTES (128 * KIB)
/* A record may be rescued between a lookup and its read. */
#define ATTEMPTS 3

/* Any record may then be overwritten unannounced, so only a checked copy of one can be sent. */
static bool has_other_writer(const struct store_disk *disk)
{
	return disk->store->handover.stage == HANDOVER_DONE;
}

bool read_aim(struct store *store, const struct store_key *key, bool touch, struct store_read *read,
	      struct fetch_target *target)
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

	*target = (struct fetch_target){
		.disk = disk,
		.key = key,
		.offset = entry.offset,
		.size = size,
		.lap = segment->lap,
		.nonce = segment->nonce,
		.segment = segment,
		.may_be_paged = disk->zero_copy && entry.offset % FORMAT_PAGE_BYTES == 0 &&
				size > RECORD_PAGED_MIN_BYTES && !has_other_writer(disk),
	};
	return true;
}

static void give_extent(const struct fetch_target *target, uint32_t payload_bytes, int64_t now_us,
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
static bool find_extent(const struct fetch_target *target, unsigned flags, struct store_read *read)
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

/* Trades bytes that were just verified for the pages that they came from. */
static void trade_for_extent(const struct fetch_target *target, struct store_read *read)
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

	if (((const struct record_header *)read->blob->data)->kind != RECORD_PAGED ||
	    !disk_reports_residency(disk) ||
	    !device_is_resident(&disk->device, record.offset, record_bytes(record.payload_bytes)))
		return;
	verified_add(&disk->store->verified, &record);
	blob_drop(read->blob);
	give_extent(target, record.payload_bytes, 0, read);
}

/* False if the record had moved or gone anyway, so that the fault was not the disk's. */
static bool condemn(const struct fetch_target *target, enum fetch_outcome outcome)
{
	struct store_disk *disk = target->disk;

	if (target->segment->lap != target->lap)
		return false;
	verified_remove(&disk->store->verified, disk, target->offset);
	if (!index_remove_at(&disk->index, key_prefix_of(target->key), target->offset))
		return false;
	if (outcome == FETCH_DAMAGED && !has_other_writer(disk))
		disk_note_damage(disk, target->offset);
	return true;
}

static void finish_cached(const struct fetch_target *target, unsigned flags,
			  struct store_read *read)
{
	if (flags & STORE_READ_EXTENT && target->may_be_paged)
		trade_for_extent(target, read);
}

static enum fetch_outcome fetch_waiting(const struct fetch_target *target, unsigned flags,
					bool may_be_direct, struct fetch_result *found)
{
	enum fetch_outcome outcome =
		may_be_direct ? fetch_directly(target, flags, found) : FETCH_DECLINED;

	if (outcome != FETCH_DECLINED)
		return outcome;
	outcome = fetch_cached(target, DEVICE_READ_CACHED, &found->read);
	if (outcome == FETCH_FOUND) {
		fetch_link(target, found);
		finish_cached(target, flags, &found->read);
	}
	return outcome;
}

/* Whether `read` is complete without reading a byte. */
static bool is_at_hand(const struct fetch_target *target, unsigned flags, struct store_read *read)
{
	return shelf_take(target, flags, read) || find_extent(target, flags, read);
}

static bool fetch_at_once(const struct fetch_target *target, unsigned flags,
			  struct store_read *read)
{
	if (fetch_cached(target, DEVICE_READ_NOWAIT, read) != FETCH_FOUND)
		return false;
	finish_cached(target, flags, read);
	return true;
}

static bool is_known_resident(const struct fetch_target *target)
{
	struct store_disk *disk = target->disk;

	return disk->zero_copy && device_is_resident(&disk->device, target->offset, target->size);
}

bool read_from_memory(struct store *store, const struct read_request *request,
		      struct fetch_result *found)
{
	struct fetch_target target;

	if (!read_aim(store, &request->key, false, &found->read, &target) ||
	    is_at_hand(&target, request->flags, &found->read))
		return true;
	return (!target.disk->zero_copy || is_known_resident(&target)) &&
	       fetch_at_once(&target, request->flags, &found->read);
}

/* The next range of the same viewer would otherwise read it again. */
static void keep_for_rest(const struct fetch_target *target, const struct fetch_result *found)
{
	if (found->is_direct && shelf_takes_blobs(target->disk->store))
		shelf_put(target->disk, &(struct shelved){ .key = *target->key,
							   .offset = target->offset,
							   .lap = target->lap,
							   .read = found->read,
							   .was_asked = true });
}

bool read_waiting(struct store *store, const struct read_request *request,
		  struct fetch_target *target, struct fetch_result *found)
{
	for (int i = 0; i < ATTEMPTS; i++) {
		if (!read_aim(store, &request->key, false, &found->read, target) ||
		    is_at_hand(target, request->flags, &found->read))
			break;

		enum fetch_outcome outcome = fetch_waiting(target, request->flags, true, found);

		if (outcome == FETCH_FOUND && request->flags & STORE_READ_PART)
			keep_for_rest(target, found);
		if (outcome == FETCH_FOUND || outcome == FETCH_OTHER || condemn(target, outcome))
			return outcome == FETCH_FOUND;
	}
	return false;
}

bool read_unasked(const struct fetch_target *target, bool may_be_direct, struct fetch_result *found)
{
	if (find_extent(target, STORE_READ_EXTENT, &found->read))
		return false;

	/* Packed records share pages, which only the page cache reads once for all of them. */
	enum fetch_outcome outcome = fetch_waiting(target, STORE_READ_EXTENT,
						   may_be_direct && target->may_be_paged, found);

	if (outcome != FETCH_FOUND && outcome != FETCH_OTHER)
		condemn(target, outcome);
	return outcome == FETCH_FOUND;
}

void store_read_onward(struct store *store, struct store_read *read, const struct store_key *key,
		       unsigned flags, uint64_t more_bytes, struct task *done)
{
	struct fetch_target target;

	if (!read_aim(store, key, !(flags & STORE_READ_UNCOUNTED), read, &target))
		return;

	struct store_disk *disk = target.disk;
	/* Taken before it reaches the shelf, it would count as read in vain. */
	bool is_arriving = disk->readers.ahead_offset == target.offset;

	if (!is_arriving && is_at_hand(&target, flags, read))
		return;

	bool is_small = target.size <= INDEX_EXACT_PAGES * FORMAT_PAGE_BYTES;
	bool is_resident = !is_arriving && is_known_resident(&target);

	/* Even RWF_NOWAIT starts the disk, and may sleep on its queue or on metadata. */
	if (is_small && !is_arriving &&
	    (disk->zero_copy ? is_resident : !readers_are_saturated(&disk->readers)) &&
	    fetch_at_once(&target, flags, read))
		return;
	/* Memory has no disk to pass by. */
	readers_submit(&target, &(struct read_request){ *key, flags, more_bytes },
		       is_resident && !is_small && disk->device.safety != DEVICE_MEMORY, read,
		       done);
}

void store_read_start(struct store *store, struct store_read *read, const struct store_key *key,
		      unsigned flags, struct task *done)
{
	store_read_onward(store, read, key, flags, 0, done);
}

bool store_is_stuck_with(struct store *store, const struct store_key *key)
{
	struct index_entry entry;
	struct store_disk *disk = store_find_written(store, key, false, &entry);

	return disk && readers_are_stuck(&disk->readers);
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
	if (segment->lap == extent->lap && !has_other_writer(extent->disk))
		return true;
	segment->pins--;
	return false;
}

void store_unpin(const struct store_extent *extent)
{
	segment_of(extent)->pins--;
}

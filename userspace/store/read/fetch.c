#include "store/read/fetch.h"

#include "base/metrics.h"
#include "store/internal.h"

/* Up to this size, what was read directly leaves the direct area at once. */
#define MAX_COPIED_BYTES (128 * KIB)

METRIC_COUNTER(direct_reads, "ringside_direct_reads_total", "",
	       "Cold records that were read without entering the page cache.");

static bool read_bytes(const struct fetch_target *target, struct blob *blob, size_t skipped,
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

static bool header_is_sound(const struct fetch_target *target, const struct record_header *header)
{
	return target->size >= sizeof(*header) &&
	       record_is_plausible(header, target->nonce, &target->disk->superblock) &&
	       header->lap == target->lap;
}

/* For a sound header with its whole payload behind it. */
static enum fetch_outcome judge(const struct fetch_target *target,
				const struct record_header *header)
{
	if (header->checksum != record_checksum(header, target->offset))
		return FETCH_DAMAGED;
	if (header->kind == RECORD_TOMBSTONE ||
	    memcmp(&header->key, target->key, sizeof(header->key)) != 0)
		return FETCH_OTHER;
	return FETCH_FOUND;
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

static enum fetch_outcome fetch_into(const struct fetch_target *target, enum device_read how,
				     struct blob **blob)
{
	if (!read_bytes(target, *blob, 0, how))
		return FETCH_UNREADABLE;
	if (!header_is_sound(target, header_in(*blob)))
		return FETCH_DAMAGED;

	size_t size = record_bytes(header_in(*blob)->payload_bytes);

	/* The index rounds long records down; and a tiny one should not keep a page alive. */
	if ((size > target->size || size < target->size / 2) && !resize(blob, size))
		return FETCH_OTHER;
	if (size > target->size && !read_bytes(target, *blob, target->size, how))
		return FETCH_UNREADABLE;
	return judge(target, header_in(*blob));
}

enum fetch_outcome fetch_cached(const struct fetch_target *target, enum device_read how,
				struct store_read *read)
{
	struct blob *blob = blob_create(target->size);
	enum fetch_outcome outcome = blob ? fetch_into(target, how, &blob) : FETCH_OTHER;

	if (outcome == FETCH_FOUND)
		give_bytes(blob, header_in(blob), read);
	else
		blob_drop(blob);
	return outcome;
}

/* A page that the record does not reach may be a neighbour's, which must not enter unverified. */
static void read_link(const struct fetch_target *target, const struct record_header *header,
		      const char *bytes, struct record_link *link)
{
	struct store_disk *disk = target->disk;
	uint64_t end = target->offset + record_bytes(header->payload_bytes);
	uint64_t offset = link_offset(end);
	_Alignas(FORMAT_PAGE_BYTES) char page[FORMAT_PAGE_BYTES];

	if (disk->tier != STORE_TIER_HDD)
		return;
	if (offset % FORMAT_PAGE_BYTES == 0) {
		if (offset < disk->superblock.size_bytes &&
		    disk_read(disk, page, sizeof(page), offset, DEVICE_READ_DIRECT))
			memcpy(link, page, sizeof(*link));
	} else if (bytes) {
		memcpy(link, bytes + (offset - target->offset), sizeof(*link));
	} else {
		(void)disk->device.io->read(&disk->device, link, sizeof(*link), offset,
					    DEVICE_READ_CACHED);
	}
	link_open(link, header);
}

void fetch_link(const struct fetch_target *target, struct fetch_result *found)
{
	const struct blob *blob = found->read.blob;
	const struct record_header *header = header_in(blob);
	uint64_t offset = link_offset(target->offset + record_bytes(header->payload_bytes));
	bool is_at_hand = offset + sizeof(found->link) <= target->offset + blob->size;

	read_link(target, header, is_at_hand ? blob->data : NULL, &found->link);
}

/* The whole pages that the index says the target spans. */
static size_t known_span_bytes(const struct fetch_target *target)
{
	return target->offset % FORMAT_PAGE_BYTES + target->size;
}

/* Room to read the target into directly, or NULL if it should go through the page cache. */
static struct blob *take_direct_buffer(const struct fetch_target *target)
{
	struct store_disk *disk = target->disk;
	size_t pages = known_span_bytes(target) / FORMAT_PAGE_BYTES;

	if (disk->device.safety != DEVICE_DIRECT || !disk->zero_copy ||
	    device_is_resident(&disk->device, target->offset, target->size) ||
	    doorkeeper_admits(&disk->store->doorkeeper, target->key, target->size))
		return NULL;
	return direct_area_take(disk->store->direct_area,
				index_most_pages(pages) * FORMAT_PAGE_BYTES);
}

static enum fetch_outcome read_into_area(const struct fetch_target *target,
					 struct blob *direct_area, unsigned flags,
					 struct fetch_result *found)
{
	struct store_read *read = &found->read;
	size_t lead = target->offset % FORMAT_PAGE_BYTES, known = known_span_bytes(target);
	const struct record_header *header =
		(const struct record_header *)(direct_area->data + lead);
	uint64_t start = target->offset - lead;

	metric_add(&direct_reads, 1);
	if (!disk_read(target->disk, direct_area->data, known, start, DEVICE_READ_DIRECT))
		return FETCH_UNREADABLE;
	if (!header_is_sound(target, header))
		return FETCH_DAMAGED;

	size_t size = record_bytes(header->payload_bytes);
	size_t span = align_up(lead + size, FORMAT_PAGE_BYTES);

	if (span > direct_area->size)
		return FETCH_DAMAGED;
	direct_area_trim(direct_area, span);
	if (span > known && !disk_read(target->disk, direct_area->data + known, span - known,
				       start + known, DEVICE_READ_DIRECT))
		return FETCH_UNREADABLE;

	enum fetch_outcome outcome = judge(target, header);

	if (outcome != FETCH_FOUND)
		return outcome;
	found->is_direct = true;
	read_link(target, header, (const char *)header, &found->link);
	if (flags & STORE_READ_EXTENT && size > MAX_COPIED_BYTES) {
		give_bytes(blob_hold(direct_area), header, read);
		return outcome;
	}

	struct blob *copy = blob_create(size);

	if (!copy)
		return FETCH_OTHER;
	slice_copy_cold(copy->data, slice_make(header, size));
	give_bytes(copy, header_in(copy), read);
	return outcome;
}

enum fetch_outcome fetch_directly(const struct fetch_target *target, unsigned flags,
				  struct fetch_result *found)
{
	struct blob *direct_area = take_direct_buffer(target);
	enum fetch_outcome outcome =
		direct_area ? read_into_area(target, direct_area, flags, found) : FETCH_DECLINED;

	blob_drop(direct_area);
	return outcome;
}

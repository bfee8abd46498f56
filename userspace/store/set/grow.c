#include "store/set/grow.h"

#include <stdlib.h>

#include "store/disk.h"
#include "store/link.h"
#include "store/scan.h"

#define WRITE_STEP_BYTES (64 * MIB)

struct growth {
	struct store_disk *disk; /* with the old geometry */
	const struct superblock *plan;
	struct layout layout;
	uint64_t shift; /* how many of the old segments' places the metadata takes */
	struct segment_row *rows;
	struct index index;
	char *buffer; /* for one segment */
};

/* Gives the index all the room that is left before the segments, which must begin exactly there. */
static bool fit(const struct superblock *old, uint64_t index_bytes, struct superblock *plan)
{
	for (uint64_t start = superblock_layout(old).data_offset;
	     start + old->segment_count * old->segment_bytes <= plan->size_bytes;
	     start += old->segment_bytes) {
		plan->segment_count = (plan->size_bytes - start) / old->segment_bytes;

		uint64_t slots = superblock_layout(plan).checkpoint_offset[0];

		if (slots + 2 * (FORMAT_PAGE_BYTES + index_bytes) > start)
			continue;
		plan->index_bytes =
			align_down((start - slots) / 2, FORMAT_PAGE_BYTES) - FORMAT_PAGE_BYTES;
		superblock_seal(plan);
		if (superblock_layout(plan).data_offset == start && superblock_is_valid(plan))
			return true;
	}
	return false;
}

bool grow_plan(const struct superblock *old, uint64_t size_bytes, uint64_t index_bytes,
	       struct superblock *plan)
{
	*plan = *old;
	/* An index entry can point no further, and the records lie where a larger unit could not.
	 */
	plan->size_bytes = MIN(size_bytes, (uint64_t)old->unit_bytes << INDEX_MAX_POSITION_BITS);
	return plan->size_bytes > old->size_bytes &&
	       (fit(old, MAX(index_bytes, old->index_bytes), plan) ||
		fit(old, old->index_bytes, plan));
}

static uint32_t new_number(const struct growth *growth, uint32_t segment)
{
	uint64_t count = growth->disk->superblock.segment_count;

	return (uint32_t)(segment >= growth->shift
				  ? segment - growth->shift
				  : MAX(count, growth->shift) - growth->shift + segment);
}

static uint64_t new_offset(const struct growth *growth, uint32_t segment)
{
	return growth->layout.data_offset +
	       new_number(growth, segment) * growth->plan->segment_bytes;
}

static bool write_all(struct store_disk *disk, const void *bytes, uint64_t size, uint64_t offset)
{
	for (uint64_t done = 0; done < size; done += WRITE_STEP_BYTES)
		if (!disk_write(disk, (const char *)bytes + done,
				MIN(size - done, WRITE_STEP_BYTES), offset + done))
			return false;
	return true;
}

/* A record's checksum depends on its place, and its link's on that. What is damaged stays so. */
static void reseal(const struct growth *growth, uint64_t offset, uint64_t from, uint64_t to)
{
	struct record_header *header = (struct record_header *)(growth->buffer + offset);
	uint64_t end = offset + record_bytes(header->payload_bytes);
	uint64_t size = growth->plan->segment_bytes;
	struct record_link link = { 0 };

	if (end > size || header->checksum != record_checksum(header, from + offset))
		return;
	if (link_offset(end) < size)
		memcpy(&link, growth->buffer + link_offset(end), sizeof(link));
	link_open(&link, header);
	header->checksum = record_checksum(header, to + offset);
	if (link_is_empty(&link))
		return;
	link_seal(&link, header);
	memcpy(growth->buffer + link_offset(end), &link, sizeof(link));
}

static bool move_segment(struct growth *growth, uint32_t segment, uint32_t count)
{
	struct store_disk *disk = growth->disk;
	uint64_t from = segment_offset(disk, segment), to = new_offset(growth, segment);
	uint64_t size = disk->superblock.segment_bytes;

	(void)disk_read_around(disk, growth->buffer, size, from, 0);
	for (uint32_t i = 0; i < count; i++)
		reseal(growth, disk->reclaim.entries[i].offset, from, to);
	return disk_write(disk, growth->buffer, size, to);
}

static uint64_t rank_alike(void *context, uint64_t offset)
{
	(void)context, (void)offset;
	return 1;
}

/* An index cannot be resized without the keys, which the segment's summary has. */
static bool carry_segment(struct growth *growth, uint32_t segment)
{
	struct store_disk *disk = growth->disk;
	struct summary_entry *entries = disk->reclaim.entries;
	struct segment_row *row = &growth->rows[new_number(growth, segment)];
	struct listing listing;
	struct index_entry found;

	*row = disk->segments.rows[segment];
	row->checksum =
		segment_row_checksum(row, growth->plan->identity, new_number(growth, segment));
	if (!scan_summary(disk, segment, entries, &listing))
		listing = scan_walk(disk, segment, entries);
	for (const struct summary_entry *entry = entries; entry < entries + listing.count; entry++)
		if (index_find(&disk->index, entry->key, false, &found) &&
		    found.offset == segment_offset(disk, segment) + entry->offset) {
			found.offset = new_offset(growth, segment) + entry->offset;
			index_insert(&growth->index, entry->key, found, rank_alike, NULL);
		}
	return segment >= growth->shift || move_segment(growth, segment, listing.count);
}

/* This touches nothing that the old geometry uses. */
static bool carry_segments(struct growth *growth)
{
	struct store_disk *disk = growth->disk;

	memset(growth->rows, 0, growth->layout.table_bytes);
	for (uint32_t i = 0; i < disk->superblock.segment_count; i++)
		if (disk->segments.rows[i].state != SEGMENT_FREE && !carry_segment(growth, i))
			return false;
	return disk_sync(disk);
}

static bool write_checkpoints(struct growth *growth)
{
	struct store_disk *disk = growth->disk;
	const uint64_t *slots = growth->layout.checkpoint_offset;
	const char *index = (const char *)growth->index.slots;
	struct checkpoint_header header = {
		.generation = 1,
		.serial = disk->next_serial,
		.lap = disk->segments.next_lap,
		.index_checksum = checkpoint_index_checksum(1, index, growth->index.bytes),
	};

	header.checksum = checkpoint_header_checksum(&header, growth->plan->identity);
	memset(growth->buffer, 0, FORMAT_PAGE_BYTES);
	if (!disk_write(disk, growth->buffer, FORMAT_PAGE_BYTES, slots[0]))
		return false;
	memcpy(growth->buffer, &header, sizeof(header));
	return disk_write(disk, growth->buffer, FORMAT_PAGE_BYTES, slots[1]) &&
	       write_all(disk, index, growth->index.bytes, slots[1] + FORMAT_PAGE_BYTES);
}

/* Half of each geometry could bring back what was dropped, so meanwhile the label is of neither. */
static bool switch_over(struct growth *growth, struct error *error)
{
	struct store_disk *disk = growth->disk;
	struct superblock empty = disk->superblock;
	uint64_t taken_bytes = growth->shift * empty.segment_bytes;

	return label_renew(&disk->device, &empty, error) &&
	       !(taken_bytes &&
		 device_detach_pages(&disk->device, disk->layout.data_offset, taken_bytes)) &&
	       write_all(disk, growth->rows, growth->layout.table_bytes,
			 growth->layout.table_offset) &&
	       write_checkpoints(growth) && disk_sync(disk) &&
	       label_write(&disk->device, growth->plan, error);
}

bool grow_disk(struct store_disk *disk, struct superblock *plan, struct error *error)
{
	struct growth growth = { .disk = disk, .plan = plan, .layout = superblock_layout(plan) };
	bool done = false;

	growth.shift = (growth.layout.data_offset - disk->layout.data_offset) / plan->segment_bytes;
	growth.rows = aligned_alloc(FORMAT_PAGE_BYTES, growth.layout.table_bytes);
	growth.buffer = aligned_alloc(FORMAT_PAGE_BYTES, plan->segment_bytes);
	if (!growth.rows || !growth.buffer || !index_init(&growth.index, plan)) {
		error_format(error, "no memory for the larger index; free some");
	} else {
		error_format(error, "cannot write it; check the disk");
		done = device_resize(&disk->device, plan->size_bytes, error) &&
		       carry_segments(&growth) && switch_over(&growth, error);
	}
	index_release(&growth.index);
	free(growth.buffer);
	free(growth.rows);
	return done;
}

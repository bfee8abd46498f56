#include "store/scan.h"

#include "store/disk.h"

struct scan scan_begin(struct store_disk *disk, uint32_t segment)
{
	return (struct scan){
		.disk = disk,
		.offset = segment_offset(disk, segment),
		.nonce = disk->segments.rows[segment].nonce,
	};
}

static const void *view(struct scan *scan, uint64_t offset, uint64_t size, uint64_t wanted_end)
{
	struct store_disk *disk = scan->disk;
	uint64_t limit = disk->superblock.segment_bytes;

	if (offset + size > limit)
		return NULL;
	if (offset < scan->window_start || offset + size > scan->window_end) {
		uint64_t start = align_down(offset, FORMAT_PAGE_BYTES);
		uint64_t end = align_up(MAX(offset + size, wanted_end), FORMAT_PAGE_BYTES);

		scan->window_start = start;
		scan->window_end = MIN(MIN(end, limit), start + disk->buffer_bytes);
		/* Zeroes hold no record, and keep a bad place from being read again and again. */
		scan->failed |= disk_read_around(disk, disk->scratch, scan->window_end - start,
						 scan->offset + start, 0) != DISK_WHOLE;
	}
	return disk->scratch + (offset - scan->window_start);
}

const struct record_header *scan_record(struct scan *scan, uint64_t offset, uint64_t wanted_end)
{
	const struct superblock *superblock = &scan->disk->superblock;
	const struct record_header *header = view(scan, offset, sizeof(*header), wanted_end);

	if (!header || !record_is_plausible(header, scan->nonce, superblock))
		return NULL;

	uint32_t payload_bytes = header->payload_bytes;
	uint64_t end = offset + record_bytes(payload_bytes);

	/* The link too, if there is room for one. */
	if (link_offset(end) < superblock->segment_bytes)
		end = link_offset(end) + sizeof(struct record_link);
	header = view(scan, offset, end - offset, wanted_end);
	if (!header || header->nonce != scan->nonce || header->payload_bytes != payload_bytes)
		return NULL;
	return header->checksum == record_checksum(header, scan->offset + offset) ? header : NULL;
}

struct record_link scan_link(const struct scan *scan, const struct record_header *header,
			     uint64_t offset)
{
	uint64_t at = link_offset(offset + record_bytes(header->payload_bytes));
	struct record_link link = { 0 };

	if (at < scan->disk->superblock.segment_bytes)
		memcpy(&link, (const char *)header + (at - offset), sizeof(link));
	link_open(&link, header);
	return link;
}

struct summary_entry summary_entry_of(const struct record_header *header, uint64_t offset)
{
	return (struct summary_entry){
		.key = key_prefix_of(&header->key),
		.serial = header->serial,
		.offset = (uint32_t)offset,
		.payload_bytes = header->kind == RECORD_TOMBSTONE ? SUMMARY_TOMBSTONE
								  : header->payload_bytes,
	};
}

struct listing scan_walk(struct store_disk *disk, uint32_t segment, struct summary_entry *entries)
{
	const struct superblock *superblock = &disk->superblock;
	uint32_t limit = superblock_summary_limit(superblock);
	struct listing listing = { .oldest_sequence = STORE_NO_SEQUENCE };
	struct scan scan = scan_begin(disk, segment);
	uint64_t offset = 0;

	/* Past padding or damage it tries every unit, even in payloads: they lack the nonce. */
	while (offset < superblock->segment_bytes && listing.count < limit) {
		const struct record_header *header =
			scan_record(&scan, offset, superblock->segment_bytes);

		if (!header) {
			offset += superblock->unit_bytes;
			continue;
		}
		entries[listing.count++] = summary_entry_of(header, offset);
		listing.oldest_sequence = MIN(listing.oldest_sequence, header->sequence);
		offset += align_up(record_bytes(header->payload_bytes), superblock->unit_bytes);
		listing.end = offset;
	}
	listing.incomplete = scan.failed;
	return listing;
}

static bool entry_is_sane(const struct superblock *superblock, const struct summary_entry *entry)
{
	uint32_t payload_bytes =
		entry->payload_bytes == SUMMARY_TOMBSTONE ? 0 : entry->payload_bytes;

	return entry->offset % superblock->unit_bytes == 0 &&
	       payload_bytes <= superblock->max_payload_bytes &&
	       entry->offset + record_bytes(payload_bytes) <= superblock->segment_bytes;
}

bool scan_summary(struct store_disk *disk, uint32_t segment, struct summary_entry *entries,
		  struct listing *listing)
{
	const struct segment_row *row = &disk->segments.rows[segment];
	uint64_t size = summary_bytes(row->summary_count);

	if (!size ||
	    !disk_read(disk, entries, size, segment_offset(disk, segment + 1) - size,
		       DEVICE_READ_DIRECT) ||
	    summary_checksum(entries, row->summary_count, row->nonce) != row->summary_checksum)
		return false;
	for (uint32_t i = 0; i < row->summary_count; i++)
		if (!entry_is_sane(&disk->superblock, &entries[i]))
			return false;
	*listing = (struct listing){ .count = row->summary_count };
	return true;
}

#include "store/replay.h"

#include "store/disk.h"
#include "store/scan.h"

#define PREFETCH_ENTRIES 8

/* The records of one ring that follow the checkpoint, in the order of their serials. */
struct cursor {
	struct store_disk *disk;
	struct head *head; /* lends its room for a summary, and ends up with the open segment's */
	uint32_t segment, next_segment;
	uint32_t position, count;
};

/* Entries that point into a segment reopened since the checkpoint began may be of its last lap. */
static uint64_t rank_in_checkpoint(void *context, uint64_t offset)
{
	const struct store_disk *disk = context;
	uint32_t segment = segment_at(disk, offset);

	return segment != SEGMENT_NONE && disk->segments.rows[segment].state != SEGMENT_FREE &&
	       disk->segments.rows[segment].lap < disk->checkpoint.last.lap;
}

static void adopt_open_segment(struct cursor *cursor, const struct listing *listing)
{
	struct store_disk *disk = cursor->disk;
	struct head *head = cursor->head;
	struct segment_row *row = &disk->segments.rows[cursor->segment];
	uint64_t start = align_up(listing->end, FORMAT_PAGE_BYTES);

	row->oldest_sequence = listing->oldest_sequence;
	if (cursor->next_segment == SEGMENT_NONE && !listing->incomplete &&
	    start + summary_bytes(listing->count) <= disk->superblock.segment_bytes) {
		head->segment = cursor->segment;
		head->start = start;
		head->count = listing->count;
	} else {
		row->state = SEGMENT_SEALED;
		row->end_serial = listing->count ? head->entries[listing->count - 1].serial + 1 : 0;
	}
}

static void list_next_segment(struct cursor *cursor)
{
	struct store_disk *disk = cursor->disk;
	uint32_t segment = cursor->next_segment;
	const struct segment_row *row = &disk->segments.rows[segment];
	struct listing listing;

	cursor->segment = segment;
	cursor->next_segment = disk->segments.all[segment].next;
	cursor->position = cursor->count = 0;
	disk->next_serial = MAX(disk->next_serial, row->end_serial);
	if (row->state != SEGMENT_OPEN && row->end_serial <= disk->checkpoint.last.serial)
		return;
	if (row->state != SEGMENT_DURABLE ||
	    !scan_summary(disk, segment, cursor->head->entries, &listing))
		listing = scan_walk(disk, segment, cursor->head->entries);
	if (row->state == SEGMENT_OPEN)
		adopt_open_segment(cursor, &listing);
	cursor->count = listing.count;
}

static const struct summary_entry *peek(struct cursor *cursor)
{
	while (cursor->position == cursor->count) {
		if (cursor->next_segment == SEGMENT_NONE)
			return NULL;
		list_next_segment(cursor);
	}
	return &cursor->head->entries[cursor->position];
}

static void apply(struct store_disk *disk, uint32_t segment, const struct summary_entry *entry)
{
	struct index_entry old = { 0 };

	disk->next_serial = MAX(disk->next_serial, entry->serial + 1);
	if (entry->serial < disk->checkpoint.last.serial)
		return;
	disk->checkpoint.tail_records++;
	index_remove(&disk->index, entry->key, &old);
	if (entry->payload_bytes == SUMMARY_TOMBSTONE)
		return;
	disk->checkpoint.tail_bytes += record_bytes(entry->payload_bytes);
	index_insert(&disk->index, entry->key,
		     index_entry_make(segment_offset(disk, segment) + entry->offset,
				      entry->payload_bytes, old.hits),
		     segment_rank, disk);
}

void replay_disk(struct store_disk *disk)
{
	struct cursor cursors[2];

	checkpoint_load(disk);
	index_sweep(&disk->index, rank_in_checkpoint, disk);
	disk->next_serial = disk->checkpoint.last.serial;
	disk->segments.next_lap = MAX(disk->segments.next_lap, disk->checkpoint.last.lap);
	for (size_t ring = 0; ring < 2; ring++)
		cursors[ring] = (struct cursor){ .disk = disk,
						 .head = &disk->heads[ring],
						 .next_segment = disk->segments.rings[ring].first };
	for (;;) {
		const struct summary_entry *first = peek(&cursors[0]);
		const struct summary_entry *second = peek(&cursors[1]);

		if (!first && !second)
			break;

		struct cursor *older =
			&cursors[!first || (second && second->serial < first->serial)];

		if (older->position + PREFETCH_ENTRIES < older->count)
			index_prefetch(
				&disk->index,
				older->head->entries[older->position + PREFETCH_ENTRIES].key);
		apply(disk, older->segment, &older->head->entries[older->position++]);
	}
	segments_refresh_oldest_sequence(disk);
}

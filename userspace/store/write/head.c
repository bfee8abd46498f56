#include "store/write/head.h"

#include <stdlib.h>

#include "base/huge.h"
#include "store/internal.h"
#include "store/scan.h"

#define MAX_STAGED 4096
/* Up to this share of a segment is left empty, to keep an object of twice as much in one piece. */
#define SLACK_DIVISOR 8

struct summary_entry *summary_allocate(const struct superblock *superblock)
{
	return aligned_alloc(FORMAT_PAGE_BYTES,
			     summary_bytes(superblock_summary_limit(superblock)));
}

bool head_init(struct store_disk *disk, enum store_ring ring)
{
	struct head *head = &disk->heads[ring];

	head->ring = ring;
	head->segment = SEGMENT_NONE;
	head->buffer = huge_allocate(disk->buffer_bytes);
	head->entries = summary_allocate(&disk->superblock);
	head->staged = calloc(MAX_STAGED, sizeof(*head->staged));
	return head->buffer && head->entries && head->staged;
}

void head_release(const struct store_disk *disk, struct head *head)
{
	huge_free(head->buffer, disk->buffer_bytes);
	free(head->entries);
	free(head->staged);
	*head = (struct head){ .segment = SEGMENT_NONE };
}

static uint64_t alignment_of(const struct store_disk *disk, const struct draft *draft)
{
	return draft->header.kind == RECORD_PAGED ? FORMAT_PAGE_BYTES : disk->superblock.unit_bytes;
}

/* How full the buffer would be with that record. */
static uint64_t fill_after(const struct store_disk *disk, uint64_t fill, const struct draft *draft)
{
	uint64_t alignment = alignment_of(disk, draft);
	uint64_t end = align_up(fill, alignment) + record_bytes(draft->header.payload_bytes);

	if (!link_is_empty(&draft->link))
		end = link_offset(end) + sizeof(draft->link);
	return align_up(end, alignment);
}

static bool buffer_takes(const struct store_disk *disk, const struct head *head,
			 const struct draft *draft)
{
	return head->staged_count < MAX_STAGED &&
	       fill_after(disk, head->fill, draft) <= disk->buffer_bytes;
}

/* Whether the body would be cut by the end of the segment, in which `room` bytes are left. */
static bool would_split(const struct store_disk *disk, const struct draft *draft, uint64_t room)
{
	uint64_t slack = disk->superblock.segment_bytes / SLACK_DIVISOR;
	uint64_t rest = draft->link.rest_bytes;

	/* Each chunk takes a page more, for its header. */
	return draft->leads_body && room <= slack && rest <= 2 * slack &&
	       rest + rest / 32 + FORMAT_PAGE_BYTES > room;
}

bool head_fits(const struct store_disk *disk, const struct head *head, const struct draft *draft)
{
	/* The flush that comes first pads the buffer to a whole page. */
	uint64_t fill = buffer_takes(disk, head, draft) ? head->fill
							: align_up(head->fill, FORMAT_PAGE_BYTES);
	uint64_t end = head->start + fill_after(disk, fill, draft) + summary_bytes(head->count + 1);

	return head->segment != SEGMENT_NONE &&
	       head->count < superblock_summary_limit(&disk->superblock) &&
	       end <= disk->superblock.segment_bytes &&
	       !would_split(disk, draft, disk->superblock.segment_bytes - end);
}

static void pad(struct head *head, uint64_t alignment)
{
	uint64_t end = align_up(head->fill, alignment);

	memset(head->buffer + head->fill, 0, end - head->fill);
	head->fill = end;
}

static void append_link(struct head *head, struct record_link link,
			const struct record_header *header)
{
	uint64_t offset = link_offset(head->fill);

	link_seal(&link, header);
	memset(head->buffer + head->fill, 0, offset - head->fill);
	memcpy(head->buffer + offset, &link, sizeof(link));
	head->fill = offset + sizeof(link);
}

void head_append(struct store_disk *disk, struct head *head, const struct draft *draft,
		 struct staged staged)
{
	const char *payload = draft->payload;
	const struct segment_row *row = &disk->segments.rows[head->segment];

	if (!buffer_takes(disk, head, draft))
		head_flush(disk, head);
	pad(head, alignment_of(disk, draft));

	struct record_header *copy = (struct record_header *)(head->buffer + head->fill);
	uint64_t offset = head->start + head->fill;

	*copy = draft->header;
	copy->nonce = row->nonce;
	copy->lap = row->lap;
	copy->serial = disk->next_serial++;
	copy->checksum =
		record_checksum_apart(copy, payload, segment_offset(disk, head->segment) + offset);
	slice_copy_for_device(copy + 1, slice_make(payload, copy->payload_bytes));
	head->fill += record_bytes(copy->payload_bytes);
	if (!link_is_empty(&draft->link))
		append_link(head, draft->link, copy);
	pad(head, alignment_of(disk, draft));
	head->entries[head->count++] = summary_entry_of(copy, offset);
	head->staged[head->staged_count++] = staged;
	segments_note_sequence(&disk->segments, head->segment, copy->sequence);
}

/*
 * A record has reached the main ring after its key got another. That one must not go to probation,
 * where it would leave the log before the record that it cancels.
 */
static void promote_successor(struct store_disk *disk, const struct store_key *key)
{
	struct pending_stripe *stripe = pending_lock(&disk->store->pending, key);
	struct pending *successor = pending_find(stripe, key);

	if (successor && successor->disk == disk)
		successor->to_main = true;
	pending_unlock(stripe);
}

static void publish(struct store_disk *disk, const struct head *head,
		    const struct summary_entry *entry, const struct staged *staged, bool written)
{
	const struct record_header *header =
		(const struct record_header *)(head->buffer + (entry->offset - head->start));
	struct index_entry place =
		index_entry_make(segment_offset(disk, head->segment) + entry->offset,
				 entry->payload_bytes, staged->hits);
	bool is_indexed = false;

	if (staged->item)
		is_indexed = writer_settle(disk, staged->item, written ? &place : NULL);
	else if (written)
		is_indexed = index_move(&disk->index, entry->key, staged->old_offset, place);
	else
		index_remove_at(&disk->index, entry->key, staged->old_offset);
	disk->counters.rescued_records += is_indexed && !staged->item;
	if (!is_indexed && head->ring == STORE_RING_MAIN && header->kind != RECORD_TOMBSTONE)
		promote_successor(disk, &header->key);
}

void head_flush(struct store_disk *disk, struct head *head)
{
	uint32_t first = head->count - head->staged_count;

	if (!head->staged_count)
		return;
	pad(head, FORMAT_PAGE_BYTES);
	readers_take_turn(disk, TURN_TO_WRITE);

	bool written = disk_write(disk, head->buffer, head->fill,
				  segment_offset(disk, head->segment) + head->start);

	for (uint32_t i = 0; i < head->staged_count; i++) {
		if (i + 1 < head->staged_count && head->staged[i + 1].item)
			pending_prefetch(disk->store, head->staged[i + 1].item);
		publish(disk, head, &head->entries[first + i], &head->staged[i], written);
	}
	writer_note_written(disk, head->fill, head->staged_count);
	if (!written)
		head->count = first;
	head->start += head->fill;
	head->fill = 0;
	head->staged_count = 0;
}

static void seal(struct store_disk *disk, struct head *head)
{
	uint32_t segment = head->segment;
	struct segment_row *row = &disk->segments.rows[segment];

	head_flush(disk, head);

	uint64_t size = summary_bytes(head->count);

	memset(&head->entries[head->count], 0, size - head->count * sizeof(*head->entries));
	/* Without its summary, a segment is walked instead. */
	if (size &&
	    disk_write(disk, head->entries, size, segment_offset(disk, segment + 1) - size)) {
		row->summary_count = head->count;
		row->summary_checksum = summary_checksum(head->entries, head->count, row->nonce);
	}
	row->end_serial = disk->next_serial;
	row->state = SEGMENT_SEALED;
	head->segment = SEGMENT_NONE;
	segments_mark(disk, segment);
	writer_note_sealed(disk, segment);
}

bool head_advance(struct store_disk *disk, struct head *head)
{
	struct segments *segments = &disk->segments;

	if (!segments_spare(segments))
		return false;
	if (head->segment != SEGMENT_NONE)
		seal(disk, head);
	if (!segments->free.count)
		writer_sync(disk);
	if (!segments->free.count)
		return false;
	head->segment = segments_open(disk, head->ring);
	head->start = 0;
	head->count = 0;

	int result = disk->zero_copy ? device_detach_pages(&disk->device,
							   segment_offset(disk, head->segment),
							   disk->superblock.segment_bytes)
				     : 0;

	if (result) {
		disk_note_error(disk, "punch a hole in", result);
		seal(disk, head);
	}
	return !result;
}

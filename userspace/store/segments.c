#include "store/segments.h"

#include <stdlib.h>
#include <unistd.h>

#include "base/huge.h"
#include "base/random.h"
#include "store/disk.h"
#include "store/salvage.h"

#define ROWS_PER_PAGE (FORMAT_PAGE_BYTES / sizeof(struct segment_row))
#define PIN_POLL_US 50

static void push(struct segments *segments, struct segment_queue *queue, uint32_t segment)
{
	segments->all[segment].next = SEGMENT_NONE;
	if (queue->count++)
		segments->all[queue->last].next = segment;
	else
		queue->first = segment;
	queue->last = segment;
}

static uint32_t pop(struct segments *segments, struct segment_queue *queue)
{
	uint32_t segment = queue->first;

	assert(queue->count);
	queue->count--;
	queue->first = segments->all[segment].next;
	return segment;
}

static void empty_queues(struct segments *segments)
{
	struct segment_queue *queues[] = { &segments->rings[0], &segments->rings[1],
					   &segments->free, &segments->retired };

	for (size_t i = 0; i < ARRAY_LENGTH(queues); i++) {
		queues[i]->first = queues[i]->last = SEGMENT_NONE;
		queues[i]->count = 0;
	}
	segments->oldest_sequence = STORE_NO_SEQUENCE;
	segments->dirty_count = 0;
}

static void make_free(struct segments *segments, uint32_t segment)
{
	segments->rows[segment] = (struct segment_row){ .state = SEGMENT_FREE };
	segments->all[segment].ring = STORE_RING_FREE;
	push(segments, &segments->free, segment);
}

static bool row_is_in_use(const struct store_disk *disk, uint32_t segment)
{
	const struct segment_row *row = &disk->segments.rows[segment];

	return row->state != SEGMENT_FREE && row->state <= SEGMENT_DURABLE && row->lap &&
	       row->ring <= STORE_RING_MAIN &&
	       row->summary_count <= superblock_summary_limit(&disk->superblock) &&
	       row->checksum == segment_row_checksum(row, disk->superblock.identity, segment);
}

static int compare_laps(const void *a, const void *b, void *table)
{
	const struct segment_row *rows = table;
	uint64_t first = rows[*(const uint32_t *)a].lap;
	uint64_t second = rows[*(const uint32_t *)b].lap;

	return (first > second) - (first < second);
}

static void sort_into_queues(struct store_disk *disk, uint32_t *order)
{
	struct segments *segments = &disk->segments;
	size_t used = 0;

	empty_queues(segments);
	segments->next_lap = 1;
	for (uint32_t i = 0; i < disk->superblock.segment_count; i++) {
		if (segments->rows[i].state != SEGMENT_FREE)
			order[used++] = i;
		else
			make_free(segments, i);
	}
	qsort_r(order, used, sizeof(*order), compare_laps, segments->rows);
	for (size_t i = 0; i < used; i++) {
		const struct segment_row *row = &segments->rows[order[i]];
		struct segment *segment = &segments->all[order[i]];

		segment->lap = row->lap;
		segment->nonce = row->nonce;
		segment->ring = row->ring;
		push(segments, &segments->rings[row->ring], order[i]);
		segments->next_lap = row->lap + 1;
	}
	segments->oldest_sequence_is_stale = true;
}

/* Frees every row that is not in use, and lists those that could not be read. */
static size_t clear_unused_rows(struct store_disk *disk, uint32_t lost[SALVAGE_MAX_ROWS])
{
	struct segment_row *rows = disk->segments.rows, unread;
	size_t count = 0;

	memset(&unread, SALVAGE_FILLER, sizeof(unread));
	for (uint32_t i = 0; i < disk->superblock.segment_count; i++) {
		if (count < SALVAGE_MAX_ROWS && memcmp(&rows[i], &unread, sizeof(unread)) == 0)
			lost[count++] = i;
		if (!row_is_in_use(disk, i))
			rows[i] = (struct segment_row){ .state = SEGMENT_FREE };
	}
	return count;
}

static bool load_table(struct store_disk *disk, uint32_t *order)
{
	enum disk_damage damage = DISK_WHOLE;
	uint32_t lost[SALVAGE_MAX_ROWS];

	/* A failed disk is not read: it will be emptied before it is used again. */
	memset(disk->segments.rows, 0, disk->layout.table_bytes);
	if (disk_is_active(disk))
		damage = disk_read_around(disk, disk->segments.rows, disk->layout.table_bytes,
					  disk->layout.table_offset, SALVAGE_FILLER);
	if (damage == DISK_UNREADABLE)
		return false;

	size_t lost_count = clear_unused_rows(disk, lost);

	if (damage)
		salvage_rows(disk, lost, lost_count);
	sort_into_queues(disk, order);
	/* A disk maps a bad sector away when it is written. */
	for (size_t i = 0; damage && disk->store && i < lost_count; i++)
		segments_mark(disk, lost[i]);
	return true;
}

bool segments_load(struct store_disk *disk, struct error *error)
{
	struct segments *segments = &disk->segments;
	uint32_t *order = calloc(disk->superblock.segment_count, sizeof(*order));
	bool loaded = false;

	segments->all_bytes = disk->superblock.segment_count * sizeof(*segments->all);
	segments->all = huge_allocate(segments->all_bytes);
	segments->rows = aligned_alloc(FORMAT_PAGE_BYTES, disk->layout.table_bytes);
	if (!order || !segments->all || !segments->rows)
		error_format(error, "no memory for its segment table; free some");
	else if (!load_table(disk, order))
		error_format(error, "cannot read its segment table; check the disk");
	else
		loaded = true;
	free(order);
	return loaded;
}

void segments_release(struct segments *segments)
{
	huge_free(segments->all, segments->all_bytes);
	free(segments->rows);
	segments->all = NULL;
	segments->rows = NULL;
}

/* A pin lasts for one system call, and none begins once the lap has changed. */
static void end_lap(struct segment *segment)
{
	segment->lap = 0;
	while (segment->pins)
		usleep(PIN_POLL_US);
}

void segments_discard(struct store_disk *disk)
{
	struct segments *segments = &disk->segments;

	for (uint32_t i = 0; i < disk->superblock.segment_count; i++)
		end_lap(&segments->all[i]);
	huge_discard(segments->all, segments->all_bytes);
	free(segments->rows);
	segments->rows = NULL;
}

void segments_reset(struct store_disk *disk)
{
	empty_queues(&disk->segments);
	for (uint32_t i = 0; i < disk->superblock.segment_count; i++)
		make_free(&disk->segments, i);
}

uint64_t segment_offset(const struct store_disk *disk, uint32_t segment)
{
	return disk->layout.data_offset + segment * disk->superblock.segment_bytes;
}

uint32_t segment_at(const struct store_disk *disk, uint64_t offset)
{
	uint64_t segment = (offset - disk->layout.data_offset) / disk->superblock.segment_bytes;

	return segment < disk->superblock.segment_count ? (uint32_t)segment : SEGMENT_NONE;
}

uint64_t segment_rank(void *context, uint64_t offset)
{
	const struct store_disk *disk = context;
	uint32_t segment = segment_at(disk, offset);

	if (segment == SEGMENT_NONE || disk->segments.all[segment].ring == STORE_RING_FREE)
		return 0;
	/* A segment has fewer than 2^20 units of 64 bytes. */
	return disk->segments.rows[segment].lap << 20 |
	       (offset - segment_offset(disk, segment)) / 64;
}

uint32_t segments_open(struct store_disk *disk, enum store_ring ring)
{
	struct segments *segments = &disk->segments;
	uint32_t number = pop(segments, &segments->free);
	struct segment *segment = &segments->all[number];
	struct segment_row *row = &segments->rows[number];

	end_lap(segment);
	*row = (struct segment_row){
		.lap = segments->next_lap++,
		.nonce = random_u64() | 1,
		.oldest_sequence = STORE_NO_SEQUENCE,
		.state = SEGMENT_OPEN,
		.ring = (uint16_t)ring,
	};
	segment->nonce = row->nonce;
	segment->lap = row->lap;
	segment->ring = ring;
	push(segments, &segments->rings[ring], number);
	segments_mark(disk, number);
	return number;
}

void segments_retire(struct store_disk *disk, enum store_ring ring, bool rescued)
{
	struct segments *segments = &disk->segments;
	uint32_t segment = pop(segments, &segments->rings[ring]);

	if (segments->rows[segment].oldest_sequence <= segments->oldest_sequence)
		segments->oldest_sequence_is_stale = true;
	if (rescued) {
		segments->all[segment].ring = STORE_RING_FREE;
		push(segments, &segments->retired, segment);
	} else {
		make_free(segments, segment);
		segments_mark(disk, segment);
	}
}

void segments_note_sync(struct store_disk *disk)
{
	struct segments *segments = &disk->segments;

	while (segments->retired.count) {
		uint32_t segment = pop(segments, &segments->retired);

		make_free(segments, segment);
		segments_mark(disk, segment);
	}
}

void segments_mark(struct store_disk *disk, uint32_t segment)
{
	struct segments *segments = &disk->segments;
	uint32_t page = segment / ROWS_PER_PAGE;

	for (size_t i = 0; i < segments->dirty_count; i++)
		if (segments->dirty_pages[i] == page)
			return;
	if (segments->dirty_count == SEGMENTS_MAX_DIRTY_PAGES)
		segments_flush(disk);
	/* Only a disk that is about to be taken out fails that many writes. */
	if (segments->dirty_count < SEGMENTS_MAX_DIRTY_PAGES)
		segments->dirty_pages[segments->dirty_count++] = page;
}

static bool write_page(struct store_disk *disk, uint64_t page)
{
	struct segment_row *rows = disk->segments.rows;
	uint64_t first = page * ROWS_PER_PAGE;
	uint64_t end = MIN(first + ROWS_PER_PAGE, disk->superblock.segment_count);

	for (uint64_t i = first; i < end; i++)
		rows[i].checksum = segment_row_checksum(&rows[i], disk->superblock.identity, i);
	return disk_write(disk, &rows[first], FORMAT_PAGE_BYTES,
			  disk->layout.table_offset + page * FORMAT_PAGE_BYTES);
}

void segments_flush(struct store_disk *disk)
{
	struct segments *segments = &disk->segments;
	size_t left = 0;

	for (size_t i = 0; i < segments->dirty_count; i++)
		if (!write_page(disk, segments->dirty_pages[i]))
			segments->dirty_pages[left++] = segments->dirty_pages[i];
	segments->dirty_count = left;
}

void segments_note_sequence(struct segments *segments, uint32_t segment, uint64_t sequence)
{
	struct segment_row *row = &segments->rows[segment];

	row->oldest_sequence = MIN(row->oldest_sequence, sequence);
	segments->oldest_sequence = MIN(segments->oldest_sequence, sequence);
}

void segments_refresh_oldest_sequence(struct store_disk *disk)
{
	struct segments *segments = &disk->segments;
	uint64_t oldest = STORE_NO_SEQUENCE;

	if (!segments->oldest_sequence_is_stale)
		return;
	for (uint32_t i = 0; i < disk->superblock.segment_count; i++)
		if (segments->rows[i].state != SEGMENT_FREE)
			oldest = MIN(oldest, segments->rows[i].oldest_sequence);
	segments->oldest_sequence = oldest;
	segments->oldest_sequence_is_stale = false;
}

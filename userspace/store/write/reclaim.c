#include "store/write/reclaim.h"

#include <stdlib.h>

#include "store/internal.h"
#include "store/scan.h"

#define PROBATION_PERCENT 10
/* For each new byte; with padding and checkpoints, the disk then writes under 1.5 for it. */
#define RESCUE_PERCENT 42
/* A burst of rescue may spend what this share of the disk would take, within bounds. */
#define BUDGET_DISK_SHARE 4
#define BUDGET_MAX_BYTES (16 * GIB)
/* Ghosts last while this many times the disk is written. */
#define GHOST_LAPS 2
#define SEGMENTS_PER_SPARE 256
#define MAX_SPARE 16
/* Reading through a gap this long costs less than a second seek. */
#define READ_GAP_BYTES (256 * KIB)
/* Reclaiming one segment may seek this often to join runs. */
#define MAX_JUMPS 16
/* It takes records only from the oldest share of the disk's segments, which would go soon. */
#define JUMP_LAP_DIVISOR 4
/* Each is a read of its own, so a small one counts as this much of a run. */
#define MIN_PULL_COST_BYTES (64 * KIB)

static uint64_t budget_limit(const struct store_disk *disk)
{
	return MIN(disk->superblock.size_bytes / BUDGET_DISK_SHARE, BUDGET_MAX_BYTES);
}

bool reclaim_init(struct store_disk *disk)
{
	/* A full disk has earned this before the restart, and needs it for its first victims. */
	disk->reclaim.budget_bytes = budget_limit(disk);
	disk->reclaim.entries = summary_allocate(&disk->superblock);
	return disk->reclaim.entries;
}

void reclaim_release(struct reclaim *reclaim)
{
	free(reclaim->entries);
	reclaim->entries = NULL;
}

enum store_ring reclaim_admit(struct store_disk *disk, const struct pending *item)
{
	uint64_t earned = record_bytes(item->payload.length) * RESCUE_PERCENT / 100;

	/* Without a checkpoint, a start needs a tombstone to outlast the record that it cancels. */
	if (!item->blob)
		return STORE_RING_MAIN;
	disk->reclaim.budget_bytes = MIN(disk->reclaim.budget_bytes + earned, budget_limit(disk));

	bool returns =
		index_take_ghost(&disk->index, key_prefix_of(&item->key), disk->segments.next_lap,
				 disk->superblock.segment_count * GHOST_LAPS);

	return returns || item->to_main ? STORE_RING_MAIN : STORE_RING_PROBATION;
}

bool reclaim_is_due(const struct store_disk *disk)
{
	return segments_spare(&disk->segments) <
	       1 + MIN(disk->superblock.segment_count / SEGMENTS_PER_SPARE, MAX_SPARE);
}

static enum store_ring choose_ring(const struct store_disk *disk)
{
	const struct segments *segments = &disk->segments;
	const struct segment_queue *probation = &segments->rings[STORE_RING_PROBATION];
	const struct segment_queue *main_ring = &segments->rings[STORE_RING_MAIN];

	/* With two segments or more, the first of a ring is not the open one. */
	if (probation->count < 2)
		return STORE_RING_MAIN;
	if (main_ring->count < 2 ||
	    probation->count >= disk->superblock.segment_count * PROBATION_PERCENT / 100)
		return STORE_RING_PROBATION;

	/* What cancels a record on probation may be in main, and must not leave the log first. */
	uint64_t sealed_lap = segments->rows[segments->all[main_ring->first].next].lap;

	return segments->rows[probation->first].lap < sealed_lap ? STORE_RING_PROBATION
								 : STORE_RING_MAIN;
}

struct victim {
	struct store_disk *disk;
	enum store_ring ring;
	struct scan scan;
	const struct summary_entry *entries;
	uint32_t count;
	uint64_t run_end; /* of the hit records that are being read together */
	struct record_link link; /* of the record that was rescued last */
	unsigned jumps;
};

/* The hits of a listed record, or 0 if it is no longer the current one. */
static unsigned hits_of(const struct victim *victim, const struct summary_entry *entry)
{
	struct index_entry found;

	if (entry->payload_bytes == SUMMARY_TOMBSTONE ||
	    !index_find(&victim->disk->index, entry->key, false, &found))
		return 0;
	return found.offset == victim->scan.offset + entry->offset ? found.hits : 0;
}

static uint64_t end_of(const struct summary_entry *entry)
{
	return link_offset(entry->offset + record_bytes(entry->payload_bytes)) +
	       sizeof(struct record_link);
}

static uint64_t end_of_run(const struct victim *victim, uint32_t first)
{
	uint64_t end = end_of(&victim->entries[first]);

	for (uint32_t i = first + 1;
	     i < victim->count && victim->entries[i].offset < end + READ_GAP_BYTES; i++)
		if (hits_of(victim, &victim->entries[i]))
			end = end_of(&victim->entries[i]);
	return end;
}

/* A writer that wakes from a hung disk may have outlived the owner. */
static bool owner_agrees(struct store_disk *disk, struct slice payload, uint64_t *sequence)
{
	const struct store *store = disk->store;

	if (*sequence == STORE_NO_SEQUENCE || !store->options.may_rescue)
		return true;
	pthread_mutex_lock(&disk->owner_lock);

	bool agrees = disk_is_active(disk) &&
		      store->options.may_rescue(store->options.context, payload, sequence);

	pthread_mutex_unlock(&disk->owner_lock);
	return agrees;
}

/* Copies the record at that offset of the scanned segment to main. Returns its size, or 0. */
static uint64_t rewrite(struct victim *victim, struct scan *scan, uint64_t offset,
			uint64_t wanted_end, unsigned hits)
{
	struct store_disk *disk = victim->disk;
	struct head *head = &disk->heads[STORE_RING_MAIN];

	readers_take_turn(disk, TURN_TO_WRITE);

	const struct record_header *old = scan_record(scan, offset, wanted_end);

	if (!old) {
		disk->counters.checksum_errors += !scan->failed;
		return 0;
	}

	struct draft draft = { *old, (const char *)(old + 1), scan_link(scan, old, offset), false };
	uint64_t cost = record_bytes(old->payload_bytes);

	if (cost > disk->reclaim.budget_bytes ||
	    !owner_agrees(disk, slice_make(draft.payload, old->payload_bytes),
			  &draft.header.sequence))
		return 0;
	draft.leads_body = old->kind == RECORD_PACKED && draft.link.rest_bytes;
	if (!head_fits(disk, head, &draft) && !head_advance(disk, head))
		return 0;

	/* Hits on probation come in bursts, and earn one lap of main however many they are. */
	unsigned hits_left = victim->ring == STORE_RING_MAIN ? hits - 1 : 0;

	disk->reclaim.budget_bytes -= cost;
	victim->link = draft.link;
	head_append(disk, head, &draft,
		    (struct staged){ .old_offset = scan->offset + offset, .hits = hits_left });
	return cost;
}

static uint64_t rescue(struct victim *victim, uint32_t number, unsigned hits)
{
	const struct summary_entry *entry = &victim->entries[number];

	if (record_bytes(entry->payload_bytes) > victim->disk->reclaim.budget_bytes)
		return 0;
	if (entry->offset >= victim->run_end)
		victim->run_end = end_of_run(victim, number);
	return rewrite(victim, &victim->scan, entry->offset, victim->run_end, hits);
}

/* Finds what is played after the last rescued record, if its own rescue is not far off. */
static bool find_successor(const struct victim *victim, struct index_entry *entry)
{
	struct store_disk *disk = victim->disk;
	const struct segment_row *rows = disk->segments.rows;

	if (!link_has_next(&victim->link) ||
	    !index_find(&disk->index, key_prefix_of(&victim->link.next), false, entry) ||
	    !entry->hits)
		return false;

	const struct segment_row *row = &rows[segment_at(disk, entry->offset)];

	return row->state >= SEGMENT_SEALED && row->ring == victim->ring &&
	       row->lap - rows[segment_at(disk, victim->scan.offset)].lap <=
		       disk->superblock.segment_count / JUMP_LAP_DIVISOR;
}

/*
 * Brings the successors forward, so that pieces which were written apart become one run. Each jump
 * is flushed first, so the index never leads to a record that was already copied.
 */
static void pull_successors(struct victim *victim, uint64_t run_bytes)
{
	struct store_disk *disk = victim->disk;
	struct index_entry entry;
	uint64_t end = UINT64_MAX, size = 1;

	/* Both scans use the same buffer. */
	victim->scan.window_end = 0;
	while (size && run_bytes < GATHER_RUN_BYTES && find_successor(victim, &entry)) {
		if (entry.offset < end || entry.offset - end > READ_GAP_BYTES) {
			if (victim->jumps++ >= MAX_JUMPS)
				break;
			head_flush(disk, &disk->heads[STORE_RING_MAIN]);
			if (!find_successor(victim, &entry))
				break;
		}

		struct scan scan = scan_begin(disk, segment_at(disk, entry.offset));
		uint64_t offset = entry.offset - scan.offset;

		size = rewrite(victim, &scan, offset,
			       align_down(offset, FORMAT_PAGE_BYTES) +
				       index_most_pages(entry.pages) * FORMAT_PAGE_BYTES,
			       entry.hits);
		end = entry.offset + size;
		run_bytes += MAX(size, MIN_PULL_COST_BYTES);
	}
	head_flush(disk, &disk->heads[STORE_RING_MAIN]);
}

/* Whether the record that is listed after `number` is also the one that is played after it. */
static bool run_goes_on(const struct victim *victim, uint32_t number)
{
	return number + 1 < victim->count &&
	       victim->entries[number + 1].key.tag == key_prefix_of(&victim->link.next).tag;
}

static void evict(const struct victim *victim, const struct summary_entry *entry)
{
	struct store_disk *disk = victim->disk;

	if (entry->payload_bytes != SUMMARY_TOMBSTONE)
		disk->counters.evicted_records += index_make_ghost(
			&disk->index, entry->key, victim->scan.offset + entry->offset,
			disk->segments.next_lap);
}

void reclaim_segment(struct store_disk *disk, bool hurry)
{
	enum store_ring ring = choose_ring(disk);
	uint32_t segment = disk->segments.rings[ring].first;
	struct listing listing;
	bool rescued = false;
	uint64_t run_bytes = 0;

	/* A replay that lacked these records would bring back those that they cancel. */
	checkpoint_cover(disk, disk->segments.rows[segment].end_serial);
	readers_take_turn(disk, TURN_TO_WRITE);
	if (!scan_summary(disk, segment, disk->reclaim.entries, &listing))
		listing = scan_walk(disk, segment, disk->reclaim.entries);

	struct victim victim = { .disk = disk,
				 .ring = ring,
				 .scan = scan_begin(disk, segment),
				 .entries = disk->reclaim.entries,
				 .count = listing.count };

	for (uint32_t i = 0; i < victim.count; i++) {
		unsigned hits = hurry ? 0 : hits_of(&victim, &victim.entries[i]);
		uint64_t size = hits ? rescue(&victim, i, hits) : 0;
		struct index_entry successor;

		rescued |= size > 0;
		run_bytes += size;
		if (!size)
			evict(&victim, &victim.entries[i]);
		else if (run_goes_on(&victim, i))
			continue;
		else if (victim.jumps < MAX_JUMPS && find_successor(&victim, &successor))
			pull_successors(&victim, run_bytes);
		run_bytes = 0;
	}
	if (rescued)
		head_flush(disk, &disk->heads[STORE_RING_MAIN]);
	/* An earlier rescue that is not synced yet may have pulled records out of this one. */
	segments_retire(disk, ring, rescued || disk->segments.retired.count);
}

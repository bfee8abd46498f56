/*
 * A segment's records tell all that its row did, except whether it was in use and in which ring.
 * Both follow from the laps and serials of the other rows.
 */
#include "store/salvage.h"

#include <stdlib.h>

#include "base/log.h"
#include "store/disk.h"
#include "store/scan.h"

/* No disk that has been filled has more free segments than this, and one more for each 256. */
#define MIN_SPARE 2
#define SEGMENTS_PER_SPARE 256
#define MAX_EXTRA_SPARE 16

struct candidate {
	uint32_t segment;
	struct record_header first;
};

static bool read_first_header(struct store_disk *disk, uint32_t segment,
			      struct record_header *header)
{
	if (!disk_read(disk, disk->scratch, FORMAT_PAGE_BYTES, segment_offset(disk, segment),
		       DEVICE_READ_DIRECT))
		return false;
	memcpy(header, disk->scratch, sizeof(*header));
	return true;
}

static bool examine(struct store_disk *disk, uint32_t segment, struct candidate *candidate)
{
	struct scan scan = scan_begin(disk, segment);

	candidate->segment = segment;
	if (!read_first_header(disk, segment, &candidate->first) || !candidate->first.lap)
		return false;
	scan.nonce = candidate->first.nonce;
	return scan_record(&scan, 0, 0);
}

static int compare_laps(const void *a, const void *b)
{
	uint64_t first = ((const struct candidate *)a)->first.lap;
	uint64_t second = ((const struct candidate *)b)->first.lap;

	return (first > second) - (first < second);
}

enum fit {
	FIT_NONE,
	FIT_AS_OLDEST,
	FIT_BETWEEN,
	FIT_SEAMLESSLY,
};

/* How well the row's serials lie between those of the segments around it in that ring. */
static enum fit fit_in_ring(struct store_disk *disk, const struct segment_row *row,
			    uint64_t first_serial, enum store_ring ring)
{
	const struct segment_row *rows = disk->segments.rows, *before = NULL, *after = NULL;
	struct record_header next;

	for (const struct segment_row *other = rows; other < rows + disk->superblock.segment_count;
	     other++) {
		if (other->state == SEGMENT_FREE)
			continue;
		if (other->lap == row->lap)
			return FIT_NONE;
		if (other->ring == ring && other->lap < row->lap &&
		    (!before || other->lap > before->lap))
			before = other;
		if (other->ring == ring && other->lap > row->lap &&
		    (!after || other->lap < after->lap))
			after = other;
	}
	if (before && (before->state == SEGMENT_OPEN || before->end_serial > first_serial))
		return FIT_NONE;
	if (after && !(read_first_header(disk, (uint32_t)(after - rows), &next) &&
		       (next.nonce != after->nonce || next.serial >= row->end_serial)))
		return FIT_NONE;
	if (!before)
		return FIT_AS_OLDEST;
	return before->end_serial == first_serial ? FIT_SEAMLESSLY : FIT_BETWEEN;
}

static bool rebuild(struct store_disk *disk, const struct candidate *candidate)
{
	struct segment_row *place = &disk->segments.rows[candidate->segment];
	struct summary_entry *entries = disk->reclaim.entries;
	struct segment_row row = { .lap = candidate->first.lap,
				   .nonce = candidate->first.nonce,
				   .state = SEGMENT_SEALED };
	bool has_tombstone = false;

	place->nonce = row.nonce;

	struct listing listing = scan_walk(disk, candidate->segment, entries);

	for (uint32_t i = 0; i < listing.count; i++) {
		has_tombstone |= entries[i].payload_bytes == SUMMARY_TOMBSTONE;
		row.end_serial = entries[i].serial + 1;
	}
	row.oldest_sequence = listing.oldest_sequence;

	uint64_t first_serial = candidate->first.serial;
	enum fit in_main = fit_in_ring(disk, &row, first_serial, STORE_RING_MAIN);
	enum fit on_probation =
		has_tombstone ? FIT_NONE
			      : fit_in_ring(disk, &row, first_serial, STORE_RING_PROBATION);

	if (!listing.count || (!in_main && !on_probation))
		return false;
	row.ring = in_main > on_probation ? STORE_RING_MAIN : STORE_RING_PROBATION;
	*place = row;
	return true;
}

struct survey {
	uint64_t used, oldest_lap, next_lap;
};

static struct survey survey_rows(struct store_disk *disk)
{
	struct survey survey = { .oldest_lap = UINT64_MAX,
				 .next_lap = checkpoint_newest_lap(disk) };

	for (uint32_t i = 0; i < disk->superblock.segment_count; i++) {
		const struct segment_row *row = &disk->segments.rows[i];

		if (row->state == SEGMENT_FREE)
			continue;
		survey.used++;
		survey.oldest_lap = MIN(survey.oldest_lap, row->lap);
		survey.next_lap = MAX(survey.next_lap, row->lap + 1);
	}
	return survey;
}

void salvage_rows(struct store_disk *disk, const uint32_t *lost, size_t count)
{
	struct candidate candidates[SALVAGE_MAX_ROWS];
	struct survey survey = survey_rows(disk);
	uint64_t segments = disk->superblock.segment_count;
	size_t found = 0, rebuilt = 0;

	/* A later lap may be left from before the store was last emptied. */
	for (size_t i = 0; i < count; i++)
		found += examine(disk, lost[i], &candidates[found]) &&
			 candidates[found].first.lap < survey.next_lap;
	qsort(candidates, found, sizeof(*candidates), compare_laps);

	uint64_t spare = MIN_SPARE + MIN(segments / SEGMENTS_PER_SPARE, MAX_EXTRA_SPARE);
	uint64_t doubtful = spare - MIN(spare, segments - survey.used - found);

	/* The oldest of all may have been reclaimed, and with them what cancelled their records. */
	for (size_t i = 0; i < found; i++)
		if (i >= doubtful || candidates[i].first.lap > survey.oldest_lap)
			rebuilt += rebuild(disk, &candidates[i]);
	log_line("store %s: %zu rows of its segment table cannot be read; rebuilt %zu that were in "
		 "use",
		 disk->name, count, rebuilt);
}

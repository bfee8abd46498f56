/* Reading a segment in bulk, past the page cache: for reclaiming, replaying and verifying it. */
#pragma once

#include "store/link.h"

/* A window onto one segment, in the disk's scratch buffer. */
struct scan {
	struct store_disk *disk;
	uint64_t offset; /* of the segment */
	uint64_t nonce;
	uint64_t window_start, window_end; /* within the segment */
	bool failed; /* a read did */
};

struct scan scan_begin(struct store_disk *disk, uint32_t segment);

/*
 * The intact record at that offset of the segment, or NULL. It lasts until the next call. If the
 * disk must be read, it is read ahead towards `wanted_end`.
 */
const struct record_header *scan_record(struct scan *scan, uint64_t offset, uint64_t wanted_end);

struct listing {
	uint32_t count;
	/* Only from a walk: */
	uint64_t end; /* of the last record */
	uint64_t oldest_sequence;
	bool incomplete; /* a read failed */
};

/*
 * These list a segment's records in the order of writing, into page-aligned room for the largest
 * summary. A walk reads the whole segment and lists only what is intact.
 */
struct listing scan_walk(struct store_disk *disk, uint32_t segment, struct summary_entry *entries);
bool scan_summary(struct store_disk *disk, uint32_t segment, struct summary_entry *entries,
		  struct listing *listing);

/* The link of the record that scan_record() has just returned for that offset. */
struct record_link scan_link(const struct scan *scan, const struct record_header *header,
			     uint64_t offset);

struct summary_entry summary_entry_of(const struct record_header *header, uint64_t offset);

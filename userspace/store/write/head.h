/*
 * The write head of a ring: it packs records into a buffer, writes that in one piece, and then
 * enters them in the index. Only the disk's writer uses it.
 */
#pragma once

#include "store/status.h"
#include "store/write/pending.h"

/* What to do for a record once it is written. */
struct staged {
	struct pending *item; /* NULL for a rescued record */
	uint64_t old_offset;
	unsigned hits;
};

/* A record on its way to a head, which fills in the header's nonce, checksum, lap and serial. */
struct draft {
	struct record_header header;
	const char *payload;
	struct record_link link;
	bool leads_body; /* a head, whose body comes next */
};

struct head {
	enum store_ring ring;
	_Atomic uint32_t segment; /* or SEGMENT_NONE */
	char *buffer;
	uint64_t start; /* where in the segment the buffer goes */
	uint64_t fill;
	struct summary_entry *entries; /* of the whole segment; the last ones are staged */
	uint32_t count;
	struct staged *staged;
	uint32_t staged_count;
};

/* Page-aligned room for a summary, or NULL. */
struct summary_entry *summary_allocate(const struct superblock *superblock);

bool head_init(struct store_disk *disk, enum store_ring ring);
void head_release(const struct store_disk *disk, struct head *head);

/* Whether the open segment takes the record. */
bool head_fits(const struct store_disk *disk, const struct head *head, const struct draft *draft);

/* Adds a record that fits. */
void head_append(struct store_disk *disk, struct head *head, const struct draft *draft,
		 struct staged staged);

void head_flush(struct store_disk *disk, struct head *head);

/* Seals the open segment and opens a spare one. False if there is none, or the disk fails. */
bool head_advance(struct store_disk *disk, struct head *head);

/*
 * What a hard disk notes behind a record about its neighbours in the order of playing. It lies in
 * padding, outside the record's checksum, and is only ever a hint: what it names is looked up in
 * the index and verified like any other record.
 */
#pragma once

#include "store/format.h"

struct record_link {
	struct store_key next; /* or zeroes */
	uint64_t previous; /* the tag of the last record before it that holds content, or 0 */
	uint32_t rest_bytes; /* of its object, behind it; saturates */
	uint32_t checksum;
};

static inline bool link_has_next(const struct record_link *link)
{
	return key_prefix_of(&link->next).tag;
}

/* An empty one is not written. */
static inline bool link_is_empty(const struct record_link *link)
{
	return !link_has_next(link) && !link->previous;
}

/* Where the link lies of a record that ends at `end`: close behind, and never across two pages. */
uint64_t link_offset(uint64_t end);

/* Both are for a header whose checksum is set. Opening empties what is not that record's link. */
void link_seal(struct record_link *link, const struct record_header *header);
void link_open(struct record_link *link, const struct record_header *header);

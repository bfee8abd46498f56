/*
 * A place in a purge log that several nodes share. All members of a cluster, and all tiers under a
 * parent, follow one log, so their positions compare.
 */
#pragma once

#include "base/slice.h"

/* Zeroed, it is no position. */
struct purge_position {
	uint64_t log; /* random: the log's identity */
	uint64_t sequence; /* rises with each purge */
	uint64_t mark; /* random for each record, so that a log that was rolled back shows */
	uint64_t scope; /* a hash of the zones that a parent lets through; 0 for all */
};

struct purge_position_text {
	char text[72];
};

/* Hexadecimal digits and hyphens, fit for a field's value. */
struct purge_position_text purge_position_format(const struct purge_position *position);
bool purge_position_parse(struct purge_position *position, struct slice text);

bool purge_position_equal(const struct purge_position *a, const struct purge_position *b);

/* Whether a node at `position` has applied all that one at `other` has. */
bool purge_position_covers(const struct purge_position *position,
			   const struct purge_position *other);

/* Byte ranges (RFC 9110, section 14). Pure functions. */
#pragma once

#include "http/message.h"

#define RANGE_MAX_PARTS 16

/* From `start` up to, but not including, `end`. */
struct range {
	uint64_t start, end;
};

struct range_set {
	size_t count;
	struct range parts[RANGE_MAX_PARTS];
};

enum range_result {
	RANGE_WHOLE, /* the header is to be ignored: malformed, another unit, or too many parts */
	RANGE_PARTS,
	RANGE_UNSATISFIABLE,
};

/* Parts that overlap or touch are joined, so they never add up to more than `length`. */
enum range_result range_resolve(struct slice header, uint64_t length, struct range_set *set);

/*
 * What to fetch first while the length is unknown: the part that starts lowest, with an end of
 * HTTP_LENGTH_UNKNOWN if it is open; { 0, 1 } if there are only suffixes. Other offsets are below
 * 2^62. False if the header is to be ignored.
 */
bool range_first_wanted(struct slice header, struct range *range);

/* Parses "bytes first-last/length"; false unless it is consistent and the length is given. */
bool range_parse_content(struct slice header, struct range *range, uint64_t *length);

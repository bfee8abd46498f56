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

/* The same, but false unless the header has just one part, and that is not a suffix. */
bool range_only_wanted(struct slice header, struct range *range);

/*
 * Parses "bytes first-last/length"; a length of "*" gives HTTP_LENGTH_UNKNOWN. Some servers repeat
 * a last byte that was asked for and does not exist, so the range is clamped to the length.
 */
bool range_parse_content(struct slice header, struct range *range, uint64_t *length);

/* The length in a 416's Content-Range, or HTTP_LENGTH_UNKNOWN. */
uint64_t range_parse_unsatisfied(struct slice header);

/*
 * Which bytes of how many a response brings. False unless they are one run, on which its status,
 * Content-Range, length and coding agree.
 */
bool range_locate(const struct http_response *response, struct range *range, uint64_t *length);

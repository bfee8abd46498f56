/* Numbers as text on the request path, where printf is too slow. */
#pragma once

#include "base/slice.h"

#define DECIMAL_MAX_DIGITS 20

/* The result points into `digits`. */
static inline struct slice decimal_format(char digits[DECIMAL_MAX_DIGITS], uint64_t value)
{
	size_t start = DECIMAL_MAX_DIGITS;

	do {
		digits[--start] = (char)('0' + value % 10);
		value /= 10;
	} while (value);
	return slice_make(digits + start, DECIMAL_MAX_DIGITS - start);
}

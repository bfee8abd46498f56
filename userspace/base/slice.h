/* A borrowed run of bytes. It is not NUL-terminated; `data` may be NULL when it is empty. */
#pragma once

#include <string.h>

#include "base/macros.h"

struct slice {
	const char *data;
	size_t length;
};

#define SLICE_INIT(literal)                     \
	{                                       \
		"" literal, sizeof(literal) - 1 \
	}
#define SLICE(literal) ((struct slice)SLICE_INIT(literal))
/* The arguments for "%.*s". */
#define SLICE_PRINT(slice) (int)(slice).length, (slice).data ? (slice).data : ""

static inline struct slice slice_make(const void *data, size_t length)
{
	return (struct slice){ data, length };
}

/* NULL gives an empty slice. */
static inline struct slice slice_from_string(const char *text)
{
	return slice_make(text, text ? strlen(text) : 0);
}

/* What follows the first `count` bytes, which must exist. */
static inline struct slice slice_skip(struct slice text, size_t count)
{
	assert(count <= text.length);
	return count ? slice_make(text.data + count, text.length - count) : text;
}

static inline bool slice_starts_with(struct slice text, struct slice prefix)
{
	return text.length >= prefix.length &&
	       (!prefix.length || memcmp(text.data, prefix.data, prefix.length) == 0);
}

static inline bool slice_equal(struct slice a, struct slice b)
{
	return a.length == b.length && slice_starts_with(a, b);
}

static inline char ascii_lower(char c)
{
	return (char)(c >= 'A' && c <= 'Z' ? c + ('a' - 'A') : c);
}

bool slice_equal_nocase(struct slice a, struct slice b);
/* Loads the bytes into the CPU's cache. A copy that must fetch them itself takes longer in all. */
static inline void slice_prefetch(struct slice bytes)
{
	for (size_t offset = 0; offset < bytes.length; offset += CACHE_LINE_BYTES)
		__builtin_prefetch(bytes.data + offset, 0, 2);
}

/* memcpy() for many bytes when one side is not in the CPU's caches. Returns the copy's end. */
char *slice_copy_cold(void *destination, struct slice bytes);

/* memcpy() for a copy that no CPU will read. `destination` is a multiple of 16. */
void slice_copy_for_device(void *destination, struct slice bytes);

bool slice_ends_with(struct slice text, struct slice suffix);

/* Without leading and trailing spaces and tabs. */
struct slice slice_trim(struct slice text);

/* Returns what precedes the first `separator` (all, if none) and leaves what follows in `rest`. */
struct slice slice_cut(struct slice *rest, char separator);

/* Decimal digits only; false when empty, malformed or too large. */
bool slice_to_u64(struct slice text, uint64_t *value);

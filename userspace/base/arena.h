/*
 * A bounded bump allocator whose memory is released all at once. After any failure `overflowed`
 * stays set, so a caller may build a whole message and check once.
 */
#pragma once

#include "base/slice.h"

struct arena_block;

struct arena {
	struct arena_block *blocks;
	char *next, *end;
	size_t room_bytes;
	bool overflowed;
};

void arena_init(struct arena *arena, size_t limit_bytes);
void arena_release(struct arena *arena);

/* Aligned for any type and uninitialised; NULL on overflow. */
void *arena_allocate(struct arena *arena, size_t size);
void *arena_allocate_zeroed(struct arena *arena, size_t size);

/* These return an empty slice on overflow. A NUL follows the text, outside the slice. */
struct slice arena_copy(struct arena *arena, struct slice text);
struct slice arena_join(struct arena *arena, const struct slice *parts, size_t count);
struct slice arena_printf(struct arena *arena, const char *format, ...) PRINTF_LIKE(2, 3);
struct slice arena_decimal(struct arena *arena, uint64_t value);

#define ARENA_JOIN(arena, ...)                             \
	arena_join(arena, (struct slice[]){ __VA_ARGS__ }, \
		   sizeof((struct slice[]){ __VA_ARGS__ }) / sizeof(struct slice))

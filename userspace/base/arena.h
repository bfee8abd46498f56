/*
 * A bounded bump allocator whose memory is released all at once. After any failure `overflowed`
 * stays set, so a caller may build a whole message and check once.
 */
#pragma once

#include "base/account.h"
#include "base/slice.h"

struct arena_block;

struct arena {
	struct arena_block *blocks;
	char *next, *end;
	size_t room_bytes;
	bool overflowed;
	struct account *account; /* or NULL; it must outlast the arena */
	size_t charged_bytes;
};

void arena_init(struct arena *arena, size_t limit_bytes);
void arena_release(struct arena *arena);

/*
 * Charges the arena's account, until the release at the latest, for memory that is held elsewhere
 * on its behalf. It took `former_bytes` before.
 */
static inline void arena_charge(struct arena *arena, size_t former_bytes, size_t bytes)
{
	arena->charged_bytes += bytes - former_bytes;
	account_change(arena->account, former_bytes, bytes);
}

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

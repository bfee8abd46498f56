/*
 * The run of a body's chunks that is in memory: bytes are added at the end, and whole chunks leave
 * from the front. One thread changes a window. Others may find bytes that were committed before
 * they last synchronised with it, if they exclude window_drop_oldest().
 */
#pragma once

#include "cache/object.h"

#define WINDOW_MAX_BYTES (16 * MIB)
#define WINDOW_SLOTS (WINDOW_MAX_BYTES / OBJECT_MIN_CHUNK_BYTES)

/* What all windows hold together. It is for their owners to heed the limit. */
struct window_budget {
	uint64_t limit_bytes;
	_Atomic uint64_t used_bytes;
};

static inline uint64_t window_budget_room(struct window_budget *budget)
{
	uint64_t used = atomic_load_explicit(&budget->used_bytes, memory_order_relaxed);

	return budget->limit_bytes - MIN(used, budget->limit_bytes);
}

/* Takes that much of it, or gives it back. */
void window_budget_charge(struct window_budget *budget, int64_t bytes);

/* Offsets are within the whole body. */
struct window {
	struct window_budget *budget;
	uint64_t chunk_bytes;
	uint64_t start; /* of the oldest chunk */
	uint64_t offered; /* chunks before this have been offered to the store */
	uint64_t end;
	struct blob *chunks[WINDOW_SLOTS];
	bool stored[WINDOW_SLOTS];
};

void window_init(struct window *window, struct window_budget *budget, uint64_t chunk_bytes,
		 uint64_t start);

/* Harmless on a zeroed window. */
void window_release(struct window *window);

static inline bool window_is_at_boundary(const struct window *window)
{
	return window->end % window->chunk_bytes == 0;
}

static inline bool window_is_full(const struct window *window)
{
	return window->end - window->start >= WINDOW_MAX_BYTES;
}

/*
 * Appends to the last chunk, which must have room, or begins one of at most `remaining` bytes.
 * False without memory.
 */
bool window_append(struct window *window, struct slice bytes, uint64_t remaining);

/* The bytes from `offset` to the end of their chunk or to `limit`, and the blob that has them. */
struct slice window_find(const struct window *window, uint64_t offset, uint64_t limit,
			 struct blob **blob);

/* Passes over the next chunk to offer. */
void window_mark_offered(struct window *window, bool stored);

bool window_oldest_is_stored(const struct window *window);
void window_drop_oldest(struct window *window);

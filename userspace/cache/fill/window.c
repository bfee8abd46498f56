#include "cache/fill/window.h"

#include "base/metrics.h"

METRIC_GAUGE(held_bytes, "ringside_fill_bytes", "", "Memory that bodies on their way in take.");

static size_t slot_of(const struct window *window, uint64_t offset)
{
	return offset / window->chunk_bytes % WINDOW_SLOTS;
}

static uint64_t chunk_end(const struct window *window, uint64_t offset, uint64_t limit)
{
	return MIN(align_down(offset, window->chunk_bytes) + window->chunk_bytes, limit);
}

void window_budget_charge(struct window_budget *budget, int64_t bytes)
{
	atomic_fetch_add_explicit(&budget->used_bytes, (uint64_t)bytes, memory_order_relaxed);
	metric_add(&held_bytes, bytes);
}

void window_init(struct window *window, struct window_budget *budget, uint64_t chunk_bytes,
		 uint64_t start)
{
	assert(start % chunk_bytes == 0);
	window->budget = budget;
	window->chunk_bytes = chunk_bytes;
	window->start = window->offered = window->end = start;
}

void window_release(struct window *window)
{
	while (window->start < window->end)
		window_drop_oldest(window);
}

bool window_append(struct window *window, struct slice bytes, uint64_t remaining)
{
	struct blob **chunk = &window->chunks[slot_of(window, window->end)];
	size_t used = window->end % window->chunk_bytes;

	assert(bytes.length);
	if (!used) {
		assert(!window_is_full(window));
		*chunk = blob_create(MIN(window->chunk_bytes, remaining));
		if (!*chunk)
			return false;
		window_budget_charge(window->budget, (int64_t)(*chunk)->size);
	}
	assert(bytes.length <= (*chunk)->size - used);
	slice_copy_cold((*chunk)->data + used, bytes);
	window->end += bytes.length;
	return true;
}

struct slice window_find(const struct window *window, uint64_t offset, uint64_t limit,
			 struct blob **blob)
{
	assert(offset >= window->start && offset < limit);
	*blob = window->chunks[slot_of(window, offset)];
	return slice_make((*blob)->data + offset % window->chunk_bytes,
			  chunk_end(window, offset, limit) - offset);
}

void window_mark_offered(struct window *window, bool stored)
{
	window->stored[slot_of(window, window->offered)] = stored;
	window->offered = chunk_end(window, window->offered, window->end);
}

bool window_oldest_is_stored(const struct window *window)
{
	return window->stored[slot_of(window, window->start)];
}

void window_drop_oldest(struct window *window)
{
	struct blob *chunk = window->chunks[slot_of(window, window->start)];

	window_budget_charge(window->budget, -(int64_t)chunk->size);
	blob_drop(chunk);
	window->start = chunk_end(window, window->start, window->end);
}

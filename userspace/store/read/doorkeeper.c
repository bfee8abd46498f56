#include "store/read/doorkeeper.h"

/* The shares of memory that the page cache can count on, and that make "a short while". */
#define CACHE_DIVISOR 2
#define WINDOW_DIVISOR 16

void doorkeeper_init(struct doorkeeper *keeper, uint64_t memory_bytes, uint64_t capacity_bytes)
{
	uint64_t pages = memory_bytes / FORMAT_PAGE_BYTES;
	bool all_fit = !memory_bytes || capacity_bytes <= memory_bytes / CACHE_DIVISOR;

	keeper->free_pages = all_fit ? UINT64_MAX : pages / CACHE_DIVISOR;
	keeper->window_pages = pages / WINDOW_DIVISOR;
}

bool doorkeeper_admits(struct doorkeeper *keeper, const struct store_key *key, uint64_t size_bytes)
{
	uint64_t tag = key_prefix_of(key).tag;
	uint64_t pages = align_up(size_bytes, FORMAT_PAGE_BYTES) / FORMAT_PAGE_BYTES;
	uint64_t now = atomic_fetch_add(&keeper->read_pages, pages);

	if (now < keeper->free_pages)
		return true;

	uint64_t former = atomic_exchange(&keeper->slots[tag % DOORKEEPER_SLOTS],
					  (tag & ~(uint64_t)UINT32_MAX) | (uint32_t)(now + pages));

	return former >> 32 == tag >> 32 && (uint32_t)(now - former) <= keeper->window_pages;
}

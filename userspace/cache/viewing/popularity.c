#include "cache/viewing/popularity.h"

#include "cache/object.h"

#define OFFSET_MASK (2 * OBJECT_MAX_CHUNK_BYTES - 1)
/* Some players begin by asking for the first two bytes, and then for those again. */
#define PROBE_BYTES 2

static _Atomic uint64_t *slot_of(struct popularity *popularity, const struct store_key *key)
{
	return &popularity->slots[key_word(key, 3) % POPULARITY_SLOTS];
}

static uint64_t tag_of(const struct store_key *key)
{
	return key_word(key, 3) & ~OFFSET_MASK;
}

void popularity_expect(struct popularity *popularity, const struct store_key *key, uint64_t offset)
{
	atomic_store_explicit(slot_of(popularity, key),
			      tag_of(key) | (offset > PROBE_BYTES ? offset : 0),
			      memory_order_relaxed);
}

bool popularity_note(struct popularity *popularity, const struct store_key *key, struct range part,
		     bool is_all)
{
	uint64_t slot = atomic_load_explicit(slot_of(popularity, key), memory_order_relaxed);
	bool is_known = (slot & ~OFFSET_MASK) == tag_of(key);

	/* Workers share no write over a popular chunk. */
	if (is_known ? (slot & OFFSET_MASK) != part.end : !is_all)
		popularity_expect(popularity, key, part.end);
	return !is_known || part.start < (slot & OFFSET_MASK);
}

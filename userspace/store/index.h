/*
 * One disk's map from keys to places: a fixed array of 8-byte slots, in buckets of 16, of which a
 * key may use two. A slot holds a tag instead of the key, so a match is only very likely. Slots
 * that no record needs remember evicted keys, as ghosts.
 *
 * Entries never change slots, so nothing here locks. Only the disk's writer inserts, moves and
 * evicts; any thread may find, touch and remove.
 */
#pragma once

#include "store/format.h"

#define INDEX_MAX_POSITION_BITS 35
#define INDEX_MAX_HITS 3
#define INDEX_MAX_BYTES (256 * GIB)

/* A record that spans at most this many pages is fetched whole by one read. */
#define INDEX_EXACT_PAGES 50

struct index {
	_Atomic uint64_t *slots;
	uint64_t bytes;
	uint64_t bucket_count;
	uint64_t tag_mask, position_mask;
	unsigned unit_shift;
	_Alignas(CACHE_LINE_BYTES) _Atomic int64_t records;
	atomic_bool changed; /* since a checkpoint last cleared this */
};

struct index_entry {
	uint64_t offset; /* of the record on the disk */
	uint32_t pages; /* that it spans; for long records possibly fewer, but never more */
	unsigned hits;
};

/* Ranks the record at an offset; the lowest is the oldest, and 0 means that it is gone. */
typedef uint64_t index_rank(void *context, uint64_t offset);

uint64_t index_bytes_for(uint64_t records);
uint64_t index_capacity(const struct index *index);

/* Takes all its memory at once. False if there is not enough. */
bool index_init(struct index *index, const struct superblock *superblock);
void index_release(struct index *index);
void index_clear(struct index *index);

struct index_entry index_entry_make(uint64_t offset, size_t payload_bytes, unsigned hits);

/* How many pages a record may really span, given what its entry says. */
uint32_t index_most_pages(uint32_t pages);

void index_prefetch(const struct index *index, struct key_prefix key);

/* With `touch`, it also counts a hit. */
bool index_find(struct index *index, struct key_prefix key, bool touch, struct index_entry *entry);

/* Removes every entry that could be this key's, and reports one of them. */
bool index_remove(struct index *index, struct key_prefix key, struct index_entry *entry);

/* False if the oldest of the records near it had to make room. */
bool index_insert(struct index *index, struct key_prefix key, struct index_entry entry,
		  index_rank *rank, void *context);

/* These act only if the key's entry still points at `offset`, and say whether it did. */
bool index_move(struct index *index, struct key_prefix key, uint64_t offset,
		struct index_entry entry);
bool index_remove_at(struct index *index, struct key_prefix key, uint64_t offset);
bool index_make_ghost(struct index *index, struct key_prefix key, uint64_t offset, uint64_t lap);

/* Forgets the key's ghost. True if it had one, made no more than `max_age` laps before `lap`. */
bool index_take_ghost(struct index *index, struct key_prefix key, uint64_t lap, uint64_t max_age);

/* A copy of some slots, for a checkpoint. */
void index_copy(const struct index *index, uint64_t offset, void *bytes, size_t size);

/* After the slots were loaded: drops the entries that rank 0, and counts the rest. */
void index_sweep(struct index *index, index_rank *rank, void *context);

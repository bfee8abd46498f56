#include "store/index.h"

#include "base/huge.h"

/*
 * A slot, from its lowest bit: hits (2), size class (6), position (as many as the disk needs), tag
 * (the rest, 21 at least). Class 0 is an empty slot or a ghost, whose position is a lap.
 */
#define HITS_MASK ((uint64_t)INDEX_MAX_HITS)
#define CLASS_SHIFT 2
#define CLASS_MASK ((uint64_t)63 << CLASS_SHIFT)
#define POSITION_SHIFT 8
#define MIN_POSITION_BITS 24

#define BUCKET_SLOTS 16
/* With two choices and this many records a bucket, both are very rarely full. */
#define BUCKET_RECORDS 12
#define BUCKET_BYTES (BUCKET_SLOTS * sizeof(uint64_t))

/* The classes above INDEX_EXACT_PAGES. Chunks of a power of two, with a header, fit exactly. */
static const uint16_t long_classes[] = {
	57, 65, 81, 97, 113, 129, 161, 193, 257, 321, 385, 449, 513
};

/* The largest payload and its header, beginning anywhere in a page. */
#define LARGEST_RECORD_PAGES (FORMAT_LARGEST_PAYLOAD_BYTES / FORMAT_PAGE_BYTES + 2)

_Static_assert(INDEX_EXACT_PAGES + ARRAY_LENGTH(long_classes) == 63, "classes take 6 bits");

static uint64_t class_of_pages(uint32_t pages)
{
	size_t count = 0;

	while (count < ARRAY_LENGTH(long_classes) && long_classes[count] <= pages)
		count++;
	return MIN(pages, INDEX_EXACT_PAGES) + count;
}

uint32_t index_most_pages(uint32_t pages)
{
	if (pages < INDEX_EXACT_PAGES)
		return pages;
	for (size_t i = 0; i < ARRAY_LENGTH(long_classes); i++)
		if (long_classes[i] > pages)
			return long_classes[i] - 1;
	return LARGEST_RECORD_PAGES;
}

static uint64_t load(const _Atomic uint64_t *slot)
{
	return atomic_load_explicit(slot, memory_order_acquire);
}

static bool is_record(uint64_t value)
{
	return value & CLASS_MASK;
}

static uint64_t position_of(const struct index *index, uint64_t value)
{
	return (value >> POSITION_SHIFT) & index->position_mask;
}

static uint64_t offset_of(const struct index *index, uint64_t value)
{
	return position_of(index, value) << index->unit_shift;
}

static uint64_t encode(const struct index *index, struct key_prefix key, struct index_entry entry)
{
	return (key.tag & index->tag_mask) | entry.offset >> index->unit_shift << POSITION_SHIFT |
	       class_of_pages(entry.pages) << CLASS_SHIFT | entry.hits;
}

static struct index_entry decode(const struct index *index, uint64_t value)
{
	uint32_t class = (value & CLASS_MASK) >> CLASS_SHIFT;

	return (struct index_entry){
		.offset = offset_of(index, value),
		.pages = class > INDEX_EXACT_PAGES ? long_classes[class - INDEX_EXACT_PAGES - 1]
						   : class,
		.hits = value & HITS_MASK,
	};
}

static _Atomic uint64_t *bucket_of(const struct index *index, struct key_prefix key, int choice)
{
	uint64_t hash = choice ? key.buckets >> 32 : key.buckets & UINT32_MAX;

	return index->slots + (hash * index->bucket_count >> 32) * BUCKET_SLOTS;
}

enum wanted {
	WANT_RECORD,
	WANT_RECORD_AT,
	WANT_GHOST,
};

static inline _Atomic uint64_t *search(const struct index *index, struct key_prefix key,
				       enum wanted wanted, uint64_t offset, uint64_t *found)
{
	const uint64_t mask = index->tag_mask;

	for (int choice = 0; choice < 2; choice++) {
		_Atomic uint64_t *bucket = bucket_of(index, key, choice);

		for (size_t i = 0; i < BUCKET_SLOTS; i++) {
			uint64_t value = load(&bucket[i]);

			if ((value ^ key.tag) & mask || is_record(value) == (wanted == WANT_GHOST))
				continue;
			if (wanted == WANT_RECORD_AT && offset_of(index, value) != offset)
				continue;
			*found = value;
			return &bucket[i];
		}
	}
	return NULL;
}

static void note_change(struct index *index, int records)
{
	if (records)
		atomic_fetch_add_explicit(&index->records, records, memory_order_relaxed);
	if (!atomic_load_explicit(&index->changed, memory_order_relaxed))
		atomic_store_explicit(&index->changed, true, memory_order_relaxed);
}

/* Returns the value that was replaced, or 0. */
static uint64_t replace(struct index *index, struct key_prefix key, enum wanted wanted,
			uint64_t offset, uint64_t replacement)
{
	_Atomic uint64_t *slot;
	uint64_t value;

	while ((slot = search(index, key, wanted, offset, &value))) {
		if (atomic_compare_exchange_strong(slot, &value, replacement)) {
			note_change(index, is_record(replacement) - is_record(value));
			return value;
		}
	}
	return 0;
}

uint64_t index_bytes_for(uint64_t records)
{
	uint64_t bytes = (records / BUCKET_RECORDS + 1) * BUCKET_BYTES;

	return MIN(align_up(bytes, FORMAT_PAGE_BYTES), INDEX_MAX_BYTES);
}

uint64_t index_capacity(const struct index *index)
{
	return index->bucket_count * BUCKET_RECORDS;
}

bool index_init(struct index *index, const struct superblock *superblock)
{
	unsigned position_bits = MIN_POSITION_BITS;
	void *slots = huge_allocate(superblock->index_bytes);

	if (!slots)
		return false;
	memset(slots, 0, superblock->index_bytes);
	while (superblock->size_bytes / superblock->unit_bytes > (uint64_t)1 << position_bits)
		position_bits++;
	index->slots = slots;
	index->bytes = superblock->index_bytes;
	index->bucket_count = index->bytes / BUCKET_BYTES;
	index->position_mask = ((uint64_t)1 << position_bits) - 1;
	index->tag_mask = UINT64_MAX << (POSITION_SHIFT + position_bits);
	index->unit_shift = (unsigned)__builtin_ctz(superblock->unit_bytes);
	return true;
}

void index_release(struct index *index)
{
	huge_free((void *)index->slots, index->bytes);
	index->slots = NULL;
	index->bytes = index->bucket_count = 0;
}

void index_clear(struct index *index)
{
	for (uint64_t i = 0; i < index->bucket_count * BUCKET_SLOTS; i++)
		if (load(&index->slots[i]))
			note_change(index, -is_record(atomic_exchange(&index->slots[i], 0)));
}

struct index_entry index_entry_make(uint64_t offset, size_t payload_bytes, unsigned hits)
{
	uint64_t last = offset + record_bytes(payload_bytes) - 1;

	return (struct index_entry){
		.offset = offset,
		.pages = (uint32_t)(last / FORMAT_PAGE_BYTES - offset / FORMAT_PAGE_BYTES + 1),
		.hits = hits,
	};
}

void index_prefetch(const struct index *index, struct key_prefix key)
{
	for (int choice = 0; choice < 2; choice++) {
		const char *bucket = (const char *)bucket_of(index, key, choice);

		__builtin_prefetch(bucket);
		__builtin_prefetch(bucket + BUCKET_BYTES / 2);
	}
}

bool index_find(struct index *index, struct key_prefix key, bool touch, struct index_entry *entry)
{
	uint64_t value;
	_Atomic uint64_t *slot = search(index, key, WANT_RECORD, 0, &value);

	if (!slot)
		return false;
	*entry = decode(index, value);
	/* Losing this race loses one hit, which does not matter. */
	if (touch && entry->hits < INDEX_MAX_HITS &&
	    atomic_compare_exchange_strong(slot, &value, value + 1))
		note_change(index, 0);
	return true;
}

bool index_remove(struct index *index, struct key_prefix key, struct index_entry *entry)
{
	bool found = false;
	uint64_t value;

	while ((value = replace(index, key, WANT_RECORD, 0, 0))) {
		*entry = decode(index, value);
		found = true;
	}
	return found;
}

/* Returns the slot that is cheapest to take without losing a record: empty, or the oldest ghost. */
static _Atomic uint64_t *vacancy(const struct index *index, _Atomic uint64_t *bucket,
				 unsigned *vacancies)
{
	_Atomic uint64_t *best = NULL;
	uint64_t best_lap = UINT64_MAX;

	*vacancies = 0;
	for (size_t i = 0; i < BUCKET_SLOTS; i++) {
		uint64_t value = load(&bucket[i]);

		if (is_record(value))
			continue;
		++*vacancies;
		if (position_of(index, value) < best_lap) {
			best_lap = position_of(index, value);
			best = &bucket[i];
		}
	}
	return best;
}

/* Records without a hit go first. */
static _Atomic uint64_t *oldest(const struct index *index, struct key_prefix key, index_rank *rank,
				void *context)
{
	_Atomic uint64_t *best = bucket_of(index, key, 0);
	uint64_t best_rank = UINT64_MAX;

	for (size_t i = 0; i < (size_t)2 * BUCKET_SLOTS; i++) {
		_Atomic uint64_t *slot = bucket_of(index, key, i & 1) + i / 2;
		uint64_t value = load(slot);
		uint64_t its_rank = is_record(value) ? rank(context, offset_of(index, value)) : 0;

		if (its_rank && value & HITS_MASK)
			its_rank |= (uint64_t)1 << 63;
		if (its_rank < best_rank) {
			best_rank = its_rank;
			best = slot;
		}
	}
	return best;
}

bool index_insert(struct index *index, struct key_prefix key, struct index_entry entry,
		  index_rank *rank, void *context)
{
	unsigned first_count;
	unsigned second_count;
	_Atomic uint64_t *first = vacancy(index, bucket_of(index, key, 0), &first_count);
	_Atomic uint64_t *second = vacancy(index, bucket_of(index, key, 1), &second_count);
	_Atomic uint64_t *slot = first_count >= second_count ? first : second;

	if (!slot)
		slot = oldest(index, key, rank, context);

	bool displaced = is_record(atomic_exchange(slot, encode(index, key, entry)));

	note_change(index, !displaced);
	return !displaced;
}

bool index_move(struct index *index, struct key_prefix key, uint64_t offset,
		struct index_entry entry)
{
	return replace(index, key, WANT_RECORD_AT, offset, encode(index, key, entry));
}

bool index_remove_at(struct index *index, struct key_prefix key, uint64_t offset)
{
	return replace(index, key, WANT_RECORD_AT, offset, 0);
}

bool index_make_ghost(struct index *index, struct key_prefix key, uint64_t offset, uint64_t lap)
{
	return replace(index, key, WANT_RECORD_AT, offset,
		       (key.tag & index->tag_mask) | (lap & index->position_mask)
							     << POSITION_SHIFT);
}

bool index_take_ghost(struct index *index, struct key_prefix key, uint64_t lap, uint64_t max_age)
{
	uint64_t value = replace(index, key, WANT_GHOST, 0, 0);

	return value && ((lap - position_of(index, value)) & index->position_mask) <= max_age;
}

void index_copy(const struct index *index, uint64_t offset, void *bytes, size_t size)
{
	const _Atomic uint64_t *slots = index->slots + offset / sizeof(uint64_t);
	uint64_t *values = bytes;

	for (size_t i = 0; i < size / sizeof(uint64_t); i++)
		values[i] = atomic_load_explicit(&slots[i], memory_order_relaxed);
}

void index_sweep(struct index *index, index_rank *rank, void *context)
{
	int64_t records = 0;

	for (uint64_t i = 0; i < index->bucket_count * BUCKET_SLOTS; i++) {
		uint64_t value = load(&index->slots[i]);

		if (!is_record(value))
			continue;
		if (rank(context, offset_of(index, value)))
			records++;
		else
			atomic_store_explicit(&index->slots[i], 0, memory_order_relaxed);
	}
	atomic_store(&index->records, records);
}

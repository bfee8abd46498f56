#include "purge/table.h"

#include <stdatomic.h>
#include <stdlib.h>
#include <xxhash.h>

#define BLOCK_BYTES 16
#define MIN_SLOTS 1024
#define TAG_CELLS 1024

/* The hard and the soft form of a rule have slots of their own in one run of probes. */
struct slot {
	_Atomic uint64_t hash; /* written last; 0 if the slot is free */
	_Atomic uint64_t sequence;
	uint32_t stem;
	uint8_t tail_bytes, kind;
	bool soft;
};

struct purge_table {
	uint64_t floor;
	size_t mask, count;
	atomic_uint kinds; /* a bit for each that has a rule */

	/* By stem, the latest rule for any tag. Zones that share a cell answer for each other. */
	_Atomic uint64_t latest_tags[TAG_CELLS];

	/*
	 * By stem, a bit for each length of tail that a prefix has. A URL is then hashed only at
	 * the few lengths where one of its own prefixes may end. Stems that share a cell only cause
	 * needless probes.
	 */
	_Atomic uint16_t *tails;
	struct slot slots[];
};

static uint64_t hash_text(struct slice text, uint64_t seed)
{
	return XXH3_64bits_withSeed(text.data, text.length, seed);
}

static uint64_t kind_seed(uint64_t zone_hash, enum purge_kind kind)
{
	return zone_hash + kind * UINT64_C(0x9e3779b97f4a7c15);
}

static uint64_t rule_hash(struct slice text, uint64_t seed)
{
	return hash_text(text, seed) ?: 1;
}

/* Moves a stem on by one block, if `rest` has a whole one. */
static bool take_block(struct slice *rest, uint64_t *stem)
{
	if (rest->length < BLOCK_BYTES)
		return false;
	*stem = hash_text(slice_make(rest->data, BLOCK_BYTES), *stem);
	*rest = slice_skip(*rest, BLOCK_BYTES);
	return true;
}

struct purge_entry purge_entry_make(const struct purge_rule *rule, uint64_t seed)
{
	struct purge_entry entry = { .kind = (uint8_t)rule->kind, .soft = rule->soft };
	struct slice text = rule->kind == PURGE_BY_ZONE ? SLICE("") : rule->text;

	seed = kind_seed(hash_text(rule->zone, seed), rule->kind);
	if (rule->kind == PURGE_BY_PREFIX) {
		while (take_block(&text, &seed))
			continue;
		entry.tail_bytes = (uint8_t)text.length;
	}
	entry.stem = (uint32_t)seed;
	entry.hash = rule_hash(text, seed);
	return entry;
}

bool purge_entry_is_valid(const struct purge_entry *entry)
{
	return entry->hash && entry->kind < PURGE_KIND_COUNT && entry->tail_bytes < BLOCK_BYTES;
}

/* Surrogate-Key separates by spaces and Cache-Tag by commas; origins and proxies mix them up. */
static struct slice take_tag(struct slice *rest)
{
	struct slice tag = slice_make(rest->data, 0);

	while (tag.length < rest->length && tag.data[tag.length] != ',' &&
	       (unsigned char)tag.data[tag.length] > ' ')
		tag.length++;
	*rest = slice_skip(*rest, MIN(tag.length + 1, rest->length));
	return tag;
}

bool purge_tag_is_valid(struct slice tag)
{
	size_t length = tag.length;

	return length && take_tag(&tag).length == length;
}

static size_t capacity(size_t slot_count)
{
	return slot_count / 2;
}

struct purge_table *purge_table_create(const struct purge_table *old, uint64_t floor, size_t room)
{
	size_t needed = room + (old ? purge_table_count_above(old, floor) : 0);
	size_t slot_count = MIN_SLOTS;

	while (capacity(slot_count) < needed)
		slot_count *= 2;

	struct purge_table *table =
		calloc(1, sizeof(*table) + slot_count * (sizeof(struct slot) + sizeof(uint16_t)));
	struct purge_entry entry;

	if (!table)
		return NULL;
	table->floor = floor;
	table->mask = slot_count - 1;
	table->tails = (_Atomic uint16_t *)&table->slots[slot_count];
	for (size_t cursor = 0; old && purge_table_next(old, &cursor, &entry);)
		if (entry.sequence > floor)
			purge_table_add(table, &entry);
	return table;
}

void purge_table_destroy(struct purge_table *table)
{
	free(table);
}

uint64_t purge_table_floor(const struct purge_table *table)
{
	return table->floor;
}

size_t purge_table_room(const struct purge_table *table)
{
	return capacity(table->mask + 1) - table->count;
}

size_t purge_table_count(const struct purge_table *table)
{
	return table->count;
}

size_t purge_table_count_above(const struct purge_table *table, uint64_t floor)
{
	size_t count = 0;

	for (size_t i = 0; i <= table->mask; i++)
		count += table->slots[i].sequence > floor;
	return count;
}

static bool is_same_rule(const struct slot *slot, const struct purge_entry *entry)
{
	return slot->hash == entry->hash && slot->soft == entry->soft &&
	       slot->kind == entry->kind && slot->stem == entry->stem &&
	       slot->tail_bytes == entry->tail_bytes;
}

void purge_table_add(struct purge_table *table, const struct purge_entry *entry)
{
	size_t index = entry->hash & table->mask;

	while (table->slots[index].hash && !is_same_rule(&table->slots[index], entry))
		index = (index + 1) & table->mask;

	struct slot *slot = &table->slots[index];
	_Atomic uint64_t *latest_tag = &table->latest_tags[entry->stem % TAG_CELLS];

	if (entry->kind == PURGE_BY_TAG && entry->sequence > *latest_tag)
		*latest_tag = entry->sequence;
	atomic_store_explicit(&slot->sequence, MAX(slot->sequence, entry->sequence),
			      memory_order_relaxed);
	if (slot->hash)
		return;
	assert(purge_table_room(table));
	slot->stem = entry->stem;
	slot->tail_bytes = entry->tail_bytes;
	slot->kind = entry->kind;
	slot->soft = entry->soft;
	atomic_store_explicit(&slot->hash, entry->hash, memory_order_release);
	if (entry->kind == PURGE_BY_PREFIX)
		table->tails[entry->stem & table->mask] |= (uint16_t)(1U << entry->tail_bytes);
	table->kinds |= 1U << entry->kind;
	table->count++;
}

bool purge_table_next(const struct purge_table *table, size_t *cursor, struct purge_entry *entry)
{
	while (*cursor <= table->mask) {
		const struct slot *slot = &table->slots[(*cursor)++];

		if (!slot->hash)
			continue;
		*entry = (struct purge_entry){
			.hash = slot->hash,
			.sequence = slot->sequence,
			.stem = slot->stem,
			.tail_bytes = slot->tail_bytes,
			.kind = slot->kind,
			.soft = slot->soft,
		};
		return true;
	}
	return false;
}

struct search {
	const struct purge_table *table;
	uint64_t sequence;
	enum purge_effect effect;
};

static void probe(struct search *search, struct slice text, uint64_t seed)
{
	uint64_t hash = rule_hash(text, seed);

	for (uint64_t index = hash;; index++) {
		const struct slot *slot = &search->table->slots[index & search->table->mask];
		uint64_t found = atomic_load_explicit(&slot->hash, memory_order_acquire);

		if (!found)
			return;
		if (found == hash && slot->sequence > search->sequence)
			search->effect = slot->soft ? MAX(search->effect, PURGE_SOFT) : PURGE_HARD;
	}
}

static void probe_prefixes(struct search *search, struct slice rest, uint64_t stem)
{
	do {
		unsigned tails = search->table->tails[(uint32_t)stem & search->table->mask];

		for (; tails && (size_t)__builtin_ctz(tails) <= rest.length; tails &= tails - 1)
			probe(search, slice_make(rest.data, (size_t)__builtin_ctz(tails)), stem);
	} while (take_block(&rest, &stem));
}

static void probe_tags(struct search *search, const struct http_fields *fields, uint64_t seed)
{
	if (search->table->latest_tags[seed % TAG_CELLS] <= search->sequence)
		return;
	if (!fields) {
		search->effect = PURGE_HARD;
		return;
	}
	http_fields_for_each(field, fields) {
		struct slice rest = field->value;

		if (field->id != HTTP_SURROGATE_KEY && field->id != HTTP_CACHE_TAG)
			continue;
		while (rest.length) {
			struct slice tag = take_tag(&rest);

			if (tag.length)
				probe(search, tag, seed);
		}
	}
}

enum purge_effect purge_table_check(const struct purge_table *table, uint64_t seed,
				    const struct purge_subject *subject, uint64_t sequence)
{
	struct search search = { .table = table, .sequence = sequence, .effect = PURGE_NONE };
	uint64_t zone_hash = hash_text(subject->zone, seed);
	unsigned kinds = table->kinds;

	if (sequence < table->floor)
		return PURGE_HARD;
	if (kinds & 1U << PURGE_BY_ZONE)
		probe(&search, SLICE(""), kind_seed(zone_hash, PURGE_BY_ZONE));
	if (kinds & 1U << PURGE_BY_URL)
		probe(&search, subject->url, kind_seed(zone_hash, PURGE_BY_URL));
	if (kinds & 1U << PURGE_BY_PREFIX)
		probe_prefixes(&search, subject->url, kind_seed(zone_hash, PURGE_BY_PREFIX));
	if (kinds & 1U << PURGE_BY_TAG)
		probe_tags(&search, subject->fields, kind_seed(zone_hash, PURGE_BY_TAG));
	return search.effect;
}

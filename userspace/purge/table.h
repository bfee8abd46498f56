/*
 * The purge rules in force, by hash. Two rules that collide purge each other's objects, which
 * costs a miss and never a wrong byte. One thread may add while any number check.
 */
#pragma once

#include "purge/purge.h"

/* All that is kept of a rule. How it is hashed is part of the journal's format. */
struct purge_entry {
	uint64_t hash; /* never 0 */
	uint64_t sequence;
	uint32_t stem; /* a hash of its zone and kind and, for a prefix, its whole blocks */
	uint8_t tail_bytes; /* of a prefix: how many follow those blocks */
	uint8_t kind;
	bool soft;
};

/* Leaves the sequence 0. `seed` keeps those who choose URLs from choosing hashes. */
struct purge_entry purge_entry_make(const struct purge_rule *rule, uint64_t seed);

/* Whether purge_entry_make() could have made it. */
bool purge_entry_is_valid(const struct purge_entry *entry);

/* Whether Surrogate-Key or Cache-Tag could hold this as one tag. */
bool purge_tag_is_valid(struct slice tag);

struct purge_table;

/*
 * A table with the rules of `old`, which may be NULL, that are above `floor`, and room for at
 * least `room` more. NULL without memory.
 */
struct purge_table *purge_table_create(const struct purge_table *old, uint64_t floor, size_t room);
void purge_table_destroy(struct purge_table *table);

uint64_t purge_table_floor(const struct purge_table *table);
size_t purge_table_room(const struct purge_table *table);
size_t purge_table_count(const struct purge_table *table);

/* Reads the whole table. */
size_t purge_table_count_above(const struct purge_table *table, uint64_t floor);

/* There must be room. It replaces an earlier rule that differs only in its sequence. */
void purge_table_add(struct purge_table *table, const struct purge_entry *entry);

/* Gives each rule in turn, in no order, starting from a `cursor` of 0. */
bool purge_table_next(const struct purge_table *table, size_t *cursor, struct purge_entry *entry);

/* The work depends on the URL's length and the number of tags, not on the rules. */
enum purge_effect purge_table_check(const struct purge_table *table, uint64_t seed,
				    const struct purge_subject *subject, uint64_t sequence);

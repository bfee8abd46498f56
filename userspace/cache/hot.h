/*
 * Objects in memory, by key, within a fixed size. A newcomer waits in a small queue and moves to
 * the main one only if it is hit there, or was evicted recently (S3-FIFO), so a scan cannot flush
 * what is popular. Any thread may call these.
 */
#pragma once

#include "cache/object.h"

struct hot_table;

struct hot_table *hot_table_create(uint64_t size_bytes);
void hot_table_destroy(struct hot_table *table);

/* Starts loading the key's bucket into the CPU's cache. */
void hot_table_prefetch(struct hot_table *table, const struct store_key *key);

/* A reference, or NULL. */
struct object *hot_table_get(struct hot_table *table, const struct store_key *key, bool is_hit);

/* Replaces what has the object's key, even if the object itself is too large to keep. */
void hot_table_put(struct hot_table *table, struct object *object);

/* Whether keeping the object would push out only a small share of what is near it. */
bool hot_table_suits(const struct hot_table *table, const struct object *object);

void hot_table_remove(struct hot_table *table, const struct store_key *key);

/*
 * Records that are queued for a disk, by key. The lock of a key's stripe also covers its entries in
 * every disk's index, so that a key has one current record however puts, writes and lookups race.
 */
#pragma once

#include <pthread.h>

#include "store/link.h"

#define PENDING_STRIPES 8192
#define PENDING_MIN_RECORD_COST KIB

struct pending {
	struct list link; /* in its disk's queue */
	struct store_disk *disk;
	struct store_key key;
	uint64_t sequence;
	struct blob *blob; /* NULL for a tombstone, which is in no stripe */
	struct slice payload;
	bool to_main; /* it replaces a record that had earned the main ring */
	bool replaces; /* one on the same disk, which a crash would bring back */
	bool was_gathered;
	uint64_t series, number, object, part; /* of its order */
	struct record_link onward;

	/* Changed under the stripe's lock: */
	struct pending *next;
	atomic_bool is_current;
	unsigned hits;
};

struct pending_stripe {
	pthread_mutex_t lock;
	struct pending *first;
};

struct pending_table {
	struct pending_stripe stripes[PENDING_STRIPES];
};

void pending_table_init(struct pending_table *table);

static inline struct pending_stripe *pending_stripe_of(struct pending_table *table,
						       const struct store_key *key)
{
	return &table->stripes[key_prefix_of(key).tag % PENDING_STRIPES];
}

struct pending_stripe *pending_lock(struct pending_table *table, const struct store_key *key);
void pending_unlock(struct pending_stripe *stripe);

/* With the stripe locked. */
struct pending *pending_find(const struct pending_stripe *stripe, const struct store_key *key);
void pending_link(struct pending_stripe *stripe, struct pending *item);
void pending_unlink(struct pending_stripe *stripe, struct pending *item);

/* Holds the record's blob, if it has one. NULL without memory. */
struct pending *pending_create(struct store_disk *disk, const struct store_record *record);
void pending_destroy(struct pending *item);

/* Starts loading into the CPU's cache what writing or settling the item will touch. */
void pending_prefetch(struct store *store, const struct pending *item);

/* The memory that it keeps alive; more for a tiny record, so that the stripes stay short. */
static inline size_t pending_cost(const struct pending *item)
{
	return sizeof(*item) + (item->blob ? MAX(item->blob->size, PENDING_MIN_RECORD_COST) : 0);
}

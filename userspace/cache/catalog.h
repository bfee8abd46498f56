/*
 * Every change to what is cached under a key, made in the hot table and the store together. Of two
 * writers the one whose fetch started later wins. Any thread may call these.
 */
#pragma once

#include <pthread.h>

#include "cache/hot.h"

#define CATALOG_STRIPES 4096
#define CATALOG_MAX_VARIANTS 32

/* Serialises the changes to the URLs that fall on it, and counts them. */
struct catalog_stripe {
	pthread_mutex_t lock;
	atomic_uint changes;
};

struct catalog {
	struct store *store;
	struct purge_log *purges;
	struct hot_table *hot;
	struct catalog_stripe stripes[CATALOG_STRIPES];
};

/* The place of a URL's own key. */
struct object_place catalog_place(const struct store_key *url_key, int64_t asked_us);

/* Starts loading into the CPU's cache what a lookup or a change of that place will touch. */
void catalog_prefetch(struct catalog *catalog, const struct object_place *place);

/* A lookup that sees this number change may have missed something. */
static inline unsigned catalog_changes(struct catalog *catalog, unsigned stripe)
{
	return atomic_load(&catalog->stripes[stripe].changes);
}

/* The key of the variant that a list has for this selector; false if it has none. */
bool catalog_find_variant(const struct object *variants, const struct identifier *selector,
			  struct store_key *key);

/*
 * Lists a response with Vary under its URL, dropping the oldest variant if there are too many, and
 * moves `place` from the URL's key to the variant's. `seen` is the list that the lookup found, or
 * NULL. False without memory.
 */
bool catalog_add_variant(struct catalog *catalog, struct object_place *place,
			 const struct object_content *response, const struct identifier *selector,
			 struct object *seen);

/*
 * Files a response, unless a purge covers it or something newer has its place. Returns what the
 * store said, or STORE_PUT_REFUSED in those cases.
 */
enum store_put_result catalog_publish(struct catalog *catalog, struct object *object,
				      bool memory_only);

/* Keeps in memory what was read from disk, unless `changes` is out of date. */
void catalog_promote(struct catalog *catalog, struct object *object, unsigned changes);

/* Drops a purged object, unless `changes` is out of date. */
void catalog_forget(struct catalog *catalog, const struct object *object, unsigned changes);

/* Invalidates a response, unless another version has replaced it. */
void catalog_discard(struct catalog *catalog, const struct object *object);

/* Invalidates a URL, with its variants and whatever is being fetched for it. */
void catalog_invalidate(struct catalog *catalog, const struct store_key *url_key);

/* Remembers for a while why requests of one class for a URL got a response that was not stored. */
void catalog_mark_uncacheable(struct catalog *catalog, const struct store_key *url_key,
			      const struct identifier *class, enum freshness_verdict verdict);
void catalog_mark_cacheable(struct catalog *catalog, const struct store_key *url_key,
			    const struct identifier *class);

/* FRESHNESS_STORABLE if nothing is remembered. */
enum freshness_verdict catalog_verdict(struct catalog *catalog, const struct store_key *url_key,
				       const struct identifier *class);

bool catalog_has_chunk(struct catalog *catalog, const struct object *object, uint64_t index);
bool catalog_has_all_chunks(struct catalog *catalog, const struct object *object);

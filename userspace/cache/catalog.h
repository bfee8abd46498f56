/*
 * Every change to what is cached under a key, made in the hot table and the store together. Of two
 * writers the one whose fetch started later wins. Any thread may call these.
 */
#pragma once

#include <pthread.h>

#include "cache/hot.h"
#include "cache/rules/range.h"

#define CATALOG_STRIPES 4096
#define CATALOG_MAX_VARIANTS 32
#define CATALOG_MAX_VARY_FORMS 4 /* different values of Vary among the variants of one URL */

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

/*
 * The key of the variant that a list has for this request; false if it has none. `selector` is set
 * to that variant's, or else to what the request's would be under the latest Vary.
 */
bool catalog_find_variant(const struct object *variants, const struct http_fields *request,
			  struct identifier *selector, struct store_key *key);

/* A response, and the request that it answered. */
struct catalog_variant {
	const struct object_content *response;
	const struct http_fields *request;
	struct identifier selector;
};

/*
 * Lists a response under its URL if it or others have Vary, and then moves `place` from the URL's
 * key to the variant's. It replaces the variants that its request would have been given, and the
 * oldest if there are too many. `seen` is the list that the lookup found, or NULL. False without
 * memory.
 */
bool catalog_add_variant(struct catalog *catalog, struct object_place *place,
			 const struct catalog_variant *variant, struct object *seen);

/*
 * Files a response, unless a purge covers it or something newer has its place. Returns what the
 * store said, or STORE_PUT_REFUSED in those cases.
 */
enum store_put_result catalog_publish(struct catalog *catalog, struct object *object,
				      bool memory_only);

/* Keeps in memory what was read from disk, unless `changes` is out of date. */
void catalog_promote(struct catalog *catalog, struct object *object, unsigned changes);

/* Any recoding under one key is as good as another, so these two need no order. */
void catalog_file_recoding(struct catalog *catalog, struct object *recoding);
void catalog_promote_recoding(struct catalog *catalog, struct object *recoding);

/* Drops a purged object, unless `changes` is out of date. */
void catalog_forget(struct catalog *catalog, const struct object *object, unsigned changes);

/* Invalidates a response, unless another version has replaced it. */
void catalog_discard(struct catalog *catalog, const struct object *object);

/* Ends a response's lifetime, so that it is validated before its next use. */
void catalog_expire(struct catalog *catalog, const struct object *object);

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

/* What has been learnt of the parts that the origin sends of a URL. */
enum catalog_parts {
	CATALOG_PARTS_SOUND,
	CATALOG_PARTS_UNSOUND, /* one was not what it claimed to be: the object is fetched whole */
	CATALOG_PARTS_UNPROVABLE, /* they have no strong validator: ranges are passed on */
};

void catalog_mark_parts(struct catalog *catalog, const struct store_key *url_key,
			enum catalog_parts parts);
enum catalog_parts catalog_parts(struct catalog *catalog, const struct store_key *url_key);

bool catalog_has_chunk(struct catalog *catalog, const struct object *object, uint64_t index);

/* Whether the store has the chunks that hold these bytes. */
bool catalog_has_range(struct catalog *catalog, const struct object *object, struct range range);
bool catalog_has_all_chunks(struct catalog *catalog, const struct object *object);

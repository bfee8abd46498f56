#include "cache/catalog.h"

#include "base/clock.h"
#include "base/metrics.h"
#include "base/random.h"

#define UNCACHEABLE_FOR_S 60

METRIC_COUNTER(invalidations, "ringside_cache_invalidations_total", "",
	       "Stored objects dropped after an unsafe request or a change at the origin.");
METRIC_COUNTER(variants_dropped, "ringside_cache_variants_dropped_total", "",
	       "Variants dropped because their URL had too many.");

/* An entry of an OBJECT_VARIANTS tail, oldest first. */
struct variant {
	struct identifier selector;
	struct identifier name; /* random, so that a variant once unlisted never comes back */
};

struct object_place catalog_place(const struct store_key *url_key, int64_t asked_us)
{
	return (struct object_place){ *url_key, key_word(url_key, 2) % CATALOG_STRIPES, asked_us };
}

static void lock(struct catalog *catalog, const struct object_place *place)
{
	pthread_mutex_lock(&catalog->stripes[place->stripe].lock);
}

static void unlock(struct catalog *catalog, const struct object_place *place)
{
	pthread_mutex_unlock(&catalog->stripes[place->stripe].lock);
}

/* Comes after the change, so that a lookup which missed the change sees the count move. */
static void count_change(struct catalog *catalog, const struct object_place *place)
{
	atomic_fetch_add(&catalog->stripes[place->stripe].changes, 1);
}

static enum store_put_result file(struct catalog *catalog, struct object *object, uint64_t sequence,
				  bool memory_only)
{
	enum store_put_result result = STORE_PUT_QUEUED;

	if (!memory_only) {
		struct store_record record = { object->place.key, object->content.placement,
					       sequence, object->blob, object->payload };

		result = store_put(catalog->store, &record);
	}
	hot_table_put(catalog->hot, object);
	count_change(catalog, &object->place);
	return result;
}

static void erase(struct catalog *catalog, const struct store_key *key)
{
	hot_table_remove(catalog->hot, key);
	store_forget(catalog->store, key);
}

static bool is_newer(const struct object *current, const struct object_place *place)
{
	return current && current->place.asked_us > place->asked_us;
}

static size_t variant_count(const struct object *variants)
{
	return MIN(variants->content.tail.length / sizeof(struct variant), CATALOG_MAX_VARIANTS);
}

static const struct variant *variant_list(const struct object *variants)
{
	return (const struct variant *)variants->content.tail.data;
}

bool catalog_find_variant(const struct object *variants, const struct identifier *selector,
			  struct store_key *key)
{
	const struct variant *list = variant_list(variants);

	for (size_t i = 0; i < variant_count(variants); i++) {
		if (identifier_equal(&list[i].selector, selector)) {
			key_for_variant(key, &list[i].name);
			return true;
		}
	}
	return false;
}

/* Files `old`, which may be NULL, with one more variant. */
static bool extend_variants(struct catalog *catalog, const struct object_place *place,
			    const struct object_content *response, const struct object *old,
			    const struct variant *added)
{
	struct variant list[CATALOG_MAX_VARIANTS];
	size_t count = old ? variant_count(old) : 0;
	size_t dropped = count == CATALOG_MAX_VARIANTS;

	if (dropped) {
		struct store_key key;

		key_for_variant(&key, &variant_list(old)->name);
		erase(catalog, &key);
		metric_add(&variants_dropped, 1);
		count--;
	}
	if (count)
		memcpy(list, variant_list(old) + dropped, count * sizeof(*list));
	list[count++] = *added;

	struct object_content content = { .kind = OBJECT_VARIANTS,
					  .placement = response->placement,
					  .vary = response->vary,
					  .tail = slice_make(list, count * sizeof(*list)) };
	/* A list keeps the time of its beginning: what matters is whether that predates a fetch. */
	struct object *variants =
		object_create(&content, old ? &old->place : place, STORE_NO_SEQUENCE);

	if (variants)
		file(catalog, variants, STORE_NO_SEQUENCE, false);
	object_drop(variants);
	return variants != NULL;
}

bool catalog_add_variant(struct catalog *catalog, struct object_place *place,
			 const struct object_content *response, const struct identifier *selector,
			 struct object *seen)
{
	struct variant added = { .selector = *selector };
	struct store_key key;
	bool done = true;

	random_fill(&added.name, sizeof(added.name));
	key_for_variant(&key, &added.name);
	lock(catalog, place);

	struct object *current = hot_table_get(catalog->hot, &place->key, false);

	if (!current)
		current = object_hold(seen);
	if (current && current->content.kind == OBJECT_VARIANTS &&
	    slice_equal(current->content.vary, response->vary)) {
		if (!catalog_find_variant(current, selector, &key))
			done = extend_variants(catalog, place, response, current, &added);
	} else if (!is_newer(current, place)) {
		done = extend_variants(catalog, place, response, NULL, &added);
	}
	unlock(catalog, place);
	object_drop(current);
	place->key = key;
	return done;
}

void catalog_prefetch(struct catalog *catalog, const struct object_place *place)
{
	__builtin_prefetch(&catalog->stripes[place->stripe]);
	store_prefetch(catalog->store, &place->key);
	hot_table_prefetch(catalog->hot, &place->key);
}

enum store_put_result catalog_publish(struct catalog *catalog, struct object *object,
				      bool memory_only)
{
	enum store_put_result result = STORE_PUT_REFUSED;
	uint64_t sequence =
		purge_log_sequence(catalog->purges); /* the check covers at least this */

	if (object_check_purges(object, catalog->purges) != PURGE_NONE)
		return result;
	lock(catalog, &object->place);

	struct object *current = hot_table_get(catalog->hot, &object->place.key, false);

	if (!is_newer(current, &object->place))
		result = file(catalog, object, sequence, memory_only);
	unlock(catalog, &object->place);
	object_drop(current);
	return result;
}

void catalog_promote(struct catalog *catalog, struct object *object, unsigned changes)
{
	lock(catalog, &object->place);
	if (catalog_changes(catalog, object->place.stripe) == changes)
		hot_table_put(catalog->hot, object);
	unlock(catalog, &object->place);
}

void catalog_forget(struct catalog *catalog, const struct object *object, unsigned changes)
{
	lock(catalog, &object->place);
	if (catalog_changes(catalog, object->place.stripe) == changes)
		erase(catalog, &object->place.key);
	unlock(catalog, &object->place);
}

/* With `version`, only if that is what the place holds. */
static void bury(struct catalog *catalog, const struct object_place *where,
		 const struct object *version)
{
	static const struct object_content content = { .kind = OBJECT_TOMBSTONE,
						       .placement.tier = STORE_TIER_SSD };
	struct object_place place = { where->key, where->stripe, clock_monotonic_us() };
	struct object *tombstone = object_create(&content, &place, STORE_NO_SEQUENCE);

	lock(catalog, &place);

	struct object *current = hot_table_get(catalog->hot, &place.key, false);
	bool replaced = version && current &&
			!identifier_equal(&current->content.body, &version->content.body);
	bool held = current ? current->content.kind != OBJECT_TOMBSTONE
			    : store_contains(catalog->store, &place.key);

	if (!replaced) {
		if (tombstone) {
			file(catalog, tombstone, STORE_NO_SEQUENCE, !held);
		} else {
			erase(catalog, &place.key);
			count_change(catalog, &place);
		}
		metric_add(&invalidations, held);
	}
	unlock(catalog, &place);
	object_drop(current);
	object_drop(tombstone);
}

void catalog_discard(struct catalog *catalog, const struct object *object)
{
	bury(catalog, &object->place, object);
}

void catalog_invalidate(struct catalog *catalog, const struct store_key *url_key)
{
	struct object_place place = catalog_place(url_key, 0);

	bury(catalog, &place, NULL);
}

/* A mark has a key of its own, so that it never displaces a stored response or variant list. */
static struct store_key mark_key(const struct store_key *url_key, const struct identifier *class)
{
	struct store_key key = *url_key;

	for (size_t i = 0; i < sizeof(class->bytes); i++)
		key.bytes[i] ^= (uint8_t) ~class->bytes[i];
	return key;
}

void catalog_mark_uncacheable(struct catalog *catalog, const struct store_key *url_key,
			      const struct identifier *class, enum freshness_verdict verdict)
{
	struct object_place place = { .key = mark_key(url_key, class) };
	struct object_content content = {
		.kind = OBJECT_UNCACHEABLE,
		.status = verdict,
		.freshness = { .born_ms = clock_wall_ms(), .lifetime_s = UNCACHEABLE_FOR_S },
	};
	struct object *mark = object_create(&content, &place, STORE_NO_SEQUENCE);

	if (mark)
		hot_table_put(catalog->hot, mark);
	object_drop(mark);
}

void catalog_mark_cacheable(struct catalog *catalog, const struct store_key *url_key,
			    const struct identifier *class)
{
	struct store_key key = mark_key(url_key, class);

	hot_table_remove(catalog->hot, &key);
}

enum freshness_verdict catalog_verdict(struct catalog *catalog, const struct store_key *url_key,
				       const struct identifier *class)
{
	struct store_key key = mark_key(url_key, class);
	struct object *mark = hot_table_get(catalog->hot, &key, true);
	enum freshness_verdict verdict = FRESHNESS_STORABLE;

	if (mark && freshness_ttl_s(&mark->content.freshness, clock_wall_ms()) > 0)
		verdict = mark->content.status;
	object_drop(mark);
	return verdict;
}

bool catalog_has_chunk(struct catalog *catalog, const struct object *object, uint64_t index)
{
	struct store_key key;

	key_for_chunk(&key, &object->content.body, index);
	return store_contains(catalog->store, &key);
}

bool catalog_has_all_chunks(struct catalog *catalog, const struct object *object)
{
	for (uint64_t i = 0; i < object_chunk_count(object); i++)
		if (!catalog_has_chunk(catalog, object, i))
			return false;
	return true;
}

#include "cache/catalog.h"

#include "base/clock.h"
#include "base/metrics.h"
#include "base/random.h"
#include "cache/viewing/order.h"

#define UNCACHEABLE_FOR_S 60
#define UNSOUND_FOR_S (24 * 60 * 60)

METRIC_COUNTER(invalidations, "ringside_cache_invalidations_total", "",
	       "Stored objects dropped after an unsafe request or a change at the origin.");
METRIC_COUNTER(variants_dropped, "ringside_cache_variants_dropped_total", "",
	       "Variants dropped because their URL had too many.");

/*
 * An entry of an OBJECT_VARIANTS tail, oldest first. A selector is a digest of a form of Vary and
 * of a request's values for it, or zero for a response without Vary. The list's `vary` is the
 * latest form, and its fields hold the earlier ones. A release that knows only one form therefore
 * finds the variants of the latest, and misses the others.
 */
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
					       sequence,	  object->blob,
					       object->payload,	  order_of_head(&object->content) };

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

static const struct variant *find_entry(const struct object *variants,
					const struct identifier *selector)
{
	const struct variant *list = variant_list(variants);

	for (size_t i = 0; i < variant_count(variants); i++)
		if (identifier_equal(&list[i].selector, selector))
			return &list[i];
	return NULL;
}

/* A request's selector under each of a list's forms of Vary, the latest first. */
struct selectors {
	struct identifier items[CATALOG_MAX_VARY_FORMS];
	size_t count;
};

static bool select_all(struct selectors *selectors, const struct object *variants,
		       const struct http_fields *request)
{
	const struct object_content *content = &variants->content;

	selectors->count = MIN(1 + content->fields.count, CATALOG_MAX_VARY_FORMS);
	for (size_t i = 0; i < selectors->count; i++)
		if (!key_select(&selectors->items[i],
				i ? content->fields.items[i - 1].value : content->vary, request))
			return false;
	return true;
}

/* The latest that matches; one without Vary only if no other does (RFC 9111, section 4.1). */
bool catalog_find_variant(const struct object *variants, const struct http_fields *request,
			  struct identifier *selector, struct store_key *key)
{
	const struct variant *found = NULL;
	struct selectors selectors;

	if (!select_all(&selectors, variants, request))
		return false;
	for (size_t i = 0; i < selectors.count; i++) {
		const struct variant *entry = find_entry(variants, &selectors.items[i]);

		if (entry && (!found || entry > found))
			found = entry;
	}
	*selector = found ? found->selector : selectors.items[0];
	found = found ?: find_entry(variants, &(struct identifier){ 0 });
	if (found)
		key_for_variant(key, &found->name);
	return found != NULL;
}

/* A list in the making. */
struct draft {
	struct variant entries[CATALOG_MAX_VARIANTS];
	size_t count;
	struct http_field earlier_forms[CATALOG_MAX_VARY_FORMS - 1];
	struct object_content content;
};

static void erase_variant(struct catalog *catalog, const struct variant *entry)
{
	struct store_key key;

	key_for_variant(&key, &entry->name);
	erase(catalog, &key);
}

/* The origin has now answered such a request under another form of Vary. */
static bool is_superseded(const struct variant *entry, const struct selectors *selectors,
			  const struct identifier *kept)
{
	for (size_t i = 0; i < selectors->count; i++)
		if (identifier_equal(&entry->selector, &selectors->items[i]))
			return !identifier_equal(&entry->selector, kept);
	return false;
}

static void draft_form(struct draft *draft, struct slice form)
{
	struct object_content *content = &draft->content;

	if (!content->vary.length)
		content->vary = form;
	else if (!slice_equal(form, content->vary) &&
		 content->fields.count < content->fields.capacity)
		http_fields_add(&content->fields, HTTP_VARY, form);
}

/* Takes over what stays of `old`. False without memory. */
static bool draft_from(struct catalog *catalog, struct draft *draft, const struct object *old,
		       const struct catalog_variant *variant)
{
	struct selectors selectors;

	if (!select_all(&selectors, old, variant->request))
		return false;
	for (size_t i = 0; i < variant_count(old); i++) {
		const struct variant *entry = &variant_list(old)[i];

		if (is_superseded(entry, &selectors, &variant->selector))
			erase_variant(catalog, entry);
		else
			draft->entries[draft->count++] = *entry;
	}
	if (!draft->count)
		return true;
	draft_form(draft, old->content.vary);
	http_fields_for_each(field, &old->content.fields)
		draft_form(draft, field->value);
	return true;
}

static void draft_entry(struct catalog *catalog, struct draft *draft, const struct variant *added)
{
	if (draft->count == CATALOG_MAX_VARIANTS) {
		erase_variant(catalog, &draft->entries[0]);
		metric_add(&variants_dropped, 1);
		memmove(draft->entries, draft->entries + 1, --draft->count * sizeof(*added));
	}
	draft->entries[draft->count++] = *added;
}

/* Files `old`, which may be NULL, with `added` in it. False without memory. */
static bool extend_variants(struct catalog *catalog, struct object_place *place,
			    const struct catalog_variant *variant, const struct object *old,
			    const struct variant *added)
{
	const struct variant *listed = old ? find_entry(old, &added->selector) : NULL;
	struct draft draft = { .content = { .kind = OBJECT_VARIANTS,
					    .placement = variant->response->placement,
					    .vary = variant->response->vary } };
	bool done = true;

	draft.content.fields =
		(struct http_fields){ .items = draft.earlier_forms,
				      .capacity = ARRAY_LENGTH(draft.earlier_forms) };
	if (old && !draft_from(catalog, &draft, old, variant))
		return false;
	/* A response without Vary that has no others beside it takes the URL's own key. */
	if (!draft.content.vary.length)
		return true;
	if (!listed)
		draft_entry(catalog, &draft, added);
	if (!listed || draft.count != variant_count(old) ||
	    !slice_equal(draft.content.vary, old->content.vary)) {
		draft.content.tail = slice_make(draft.entries, draft.count * sizeof(*added));

		/* A list keeps the time of its beginning, to be compared with those of fetches. */
		struct object *variants =
			object_create(&draft.content, old ? &old->place : place, STORE_NO_SEQUENCE);

		if (variants)
			file(catalog, variants, STORE_NO_SEQUENCE, false);
		done = variants != NULL;
		object_drop(variants);
	}
	key_for_variant(&place->key, listed ? &listed->name : &added->name);
	return done;
}

bool catalog_add_variant(struct catalog *catalog, struct object_place *place,
			 const struct catalog_variant *variant, struct object *seen)
{
	struct variant added = { .selector = variant->selector };
	bool done = true;

	if (!variant->response->vary.length && !seen)
		return true;
	random_fill(&added.name, sizeof(added.name));
	lock(catalog, place);

	struct object *current = hot_table_get(catalog->hot, &place->key, false);

	if (!current)
		current = object_hold(seen);
	if (current && current->content.kind == OBJECT_VARIANTS)
		done = extend_variants(catalog, place, variant, current, &added);
	else if (!is_newer(current, place))
		done = extend_variants(catalog, place, variant, NULL, &added);
	else
		key_for_variant(&place->key, &added.name);
	unlock(catalog, place);
	object_drop(current);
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

void catalog_file_recoding(struct catalog *catalog, struct object *recoding)
{
	store_put(catalog->store, &(struct store_record){ .key = recoding->place.key,
							  .placement = recoding->content.placement,
							  .sequence = STORE_NO_SEQUENCE,
							  .blob = recoding->blob,
							  .payload = recoding->payload });
	catalog_promote_recoding(catalog, recoding);
}

void catalog_promote_recoding(struct catalog *catalog, struct object *recoding)
{
	if (hot_table_suits(catalog->hot, recoding))
		hot_table_put(catalog->hot, recoding);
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
		/* A disk that is away may hold it all the same. */
		if (!held)
			store_forget(catalog->store, &place.key);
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

void catalog_expire(struct catalog *catalog, const struct object *object)
{
	struct object_content content = object->content;
	struct freshness *freshness = &content.freshness;

	freshness->lifetime_s =
		(uint32_t)MIN(freshness->lifetime_s, freshness_age_s(freshness, clock_wall_ms()));

	struct object *expired =
		object_create(&content, &object->place, atomic_load(&object->sequence));

	if (expired)
		catalog_publish(catalog, expired, false);
	object_drop(expired);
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

static void put_mark(struct catalog *catalog, struct store_key key, unsigned value,
		     uint32_t lifetime_s)
{
	struct object_content content = {
		.kind = OBJECT_UNCACHEABLE,
		.status = value,
		.freshness = { .born_ms = clock_wall_ms(), .lifetime_s = lifetime_s },
	};
	struct object *mark =
		object_create(&content, &(struct object_place){ .key = key }, STORE_NO_SEQUENCE);

	if (mark)
		hot_table_put(catalog->hot, mark);
	object_drop(mark);
}

/* 0 if there is none. */
static unsigned get_mark(struct catalog *catalog, struct store_key key)
{
	struct object *mark = hot_table_get(catalog->hot, &key, true);
	unsigned value = 0;

	if (mark && freshness_ttl_s(&mark->content.freshness, clock_wall_ms()) > 0)
		value = mark->content.status;
	object_drop(mark);
	return value;
}

void catalog_mark_uncacheable(struct catalog *catalog, const struct store_key *url_key,
			      const struct identifier *class, enum freshness_verdict verdict)
{
	put_mark(catalog, mark_key(url_key, class), verdict, UNCACHEABLE_FOR_S);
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
	return get_mark(catalog, mark_key(url_key, class));
}

/* No request is of this class. */
static const struct identifier parts_class = { "parts" };

void catalog_mark_parts(struct catalog *catalog, const struct store_key *url_key,
			enum catalog_parts parts)
{
	put_mark(catalog, mark_key(url_key, &parts_class), parts,
		 parts == CATALOG_PARTS_UNSOUND ? UNSOUND_FOR_S : UNCACHEABLE_FOR_S);
}

enum catalog_parts catalog_parts(struct catalog *catalog, const struct store_key *url_key)
{
	return get_mark(catalog, mark_key(url_key, &parts_class));
}

bool catalog_has_chunk(struct catalog *catalog, const struct object *object, uint64_t index)
{
	struct store_key key;

	key_for_chunk(&key, &object->content.body, index);
	return store_contains(catalog->store, &key);
}

bool catalog_has_range(struct catalog *catalog, const struct object *object, struct range range)
{
	uint64_t chunk_bytes = object->content.chunk_bytes;

	if (!chunk_bytes)
		return true;
	for (uint64_t i = range.start / chunk_bytes; i * chunk_bytes < range.end; i++)
		if (!catalog_has_chunk(catalog, object, i))
			return false;
	return true;
}

bool catalog_has_all_chunks(struct catalog *catalog, const struct object *object)
{
	return catalog_has_range(catalog, object, (struct range){ 0, object->content.length });
}

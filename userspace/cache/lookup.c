#include "cache/lookup.h"

#include "cache/rules/range.h"

static void accept_response(struct lookup *lookup, struct object *object)
{
	if (object_check_purges(object, lookup->catalog->purges) != PURGE_HARD) {
		lookup->object = object_hold(object);
		return;
	}
	lookup->purged = true;
	if (!lookup->inspecting)
		catalog_forget(lookup->catalog, object, lookup->changes);
}

/* Takes the reference. True if the search goes on, at a variant's key. */
static bool accept_object(struct lookup *lookup, struct object *object)
{
	const struct object_content *content = &object->content;
	bool goes_on = false;

	/* An answer to HEAD has the time of the tombstone that it replaced, if any. */
	if (content->kind == OBJECT_TOMBSTONE || content->kind == OBJECT_HEAD)
		lookup->invalidated_us = object->place.asked_us;
	if (content->kind == OBJECT_RESPONSE ||
	    (content->kind == OBJECT_HEAD && lookup->head_suffices)) {
		accept_response(lookup, object);
	} else if (content->kind == OBJECT_VARIANTS && !lookup->variants) {
		lookup->variants = object_hold(object);
		goes_on = catalog_find_variant(object, lookup->request, &lookup->selector,
					       &lookup->place.key);
	}
	object_drop(object);
	return goes_on;
}

/* Whether a range of a chunked body is a hit is known only once its chunks are read. */
static void count_hit(const struct lookup *lookup, const struct object *object)
{
	if (!lookup->inspecting && object->content.kind != OBJECT_TOMBSTONE &&
	    !(object->content.chunk_bytes && http_fields_has(lookup->request, HTTP_RANGE)))
		store_touch(lookup->catalog->store, &lookup->place.key);
}

/* How much of the body, from its start, the request is likely to go on to read. */
static uint64_t wanted_bytes(const struct lookup *lookup)
{
	const struct http_fields *fields = lookup->request;
	struct slice header = http_fields_get(fields, HTTP_RANGE);
	struct range range;

	if (lookup->inspecting || !lookup->is_get || http_fields_has(fields, HTTP_IF_NONE_MATCH) ||
	    http_fields_has(fields, HTTP_IF_MODIFIED_SINCE))
		return 0;
	if (!header.length || !range_first_wanted(header, &range))
		return UINT64_MAX;
	/* A suffix is reported as the first byte. */
	return range.start || range.end == 1 ? 0 : range.end;
}

static void start_read(struct lookup *lookup)
{
	uint64_t wanted = wanted_bytes(lookup);

	store_read_onward(lookup->catalog->store, &lookup->read, &lookup->place.key,
			  STORE_READ_UNCOUNTED | (wanted == UINT64_MAX ? STORE_READ_WHOLE : 0),
			  wanted, lookup->consumer);
}

static struct object *take_from_hot_table(struct lookup *lookup)
{
	struct catalog *catalog = lookup->catalog;
	struct object *object =
		hot_table_get(catalog->hot, &lookup->place.key, !lookup->inspecting);

	lookup->was_hot = object != NULL;
	if (object)
		count_hit(lookup, object);
	return object;
}

static struct object *take_from_read(struct lookup *lookup)
{
	struct store_read *read = &lookup->read;
	struct object *object = NULL;

	if (read->state == STORE_READ_FOUND)
		object = object_decode(read->blob, read->payload, &lookup->place, read->sequence);
	store_read_close(read);
	if (object)
		count_hit(lookup, object);
	if (object && !lookup->inspecting)
		catalog_promote(lookup->catalog, object, lookup->changes);
	return object;
}

static bool search(struct lookup *lookup)
{
	for (;;) {
		struct object *object = take_from_hot_table(lookup);

		if (!object) {
			start_read(lookup);
			if (lookup->read.state == STORE_READ_PENDING)
				return false;
			object = take_from_read(lookup);
		}
		if (!object || !accept_object(lookup, object))
			return true;
	}
}

bool lookup_start(struct lookup *lookup)
{
	lookup->place = catalog_place(&lookup->url_key, 0);
	catalog_prefetch(lookup->catalog, &lookup->place);
	lookup->changes = catalog_changes(lookup->catalog, lookup->place.stripe);
	lookup->sequence = purge_log_sequence(lookup->catalog->purges);
	lookup->selector = (struct identifier){ 0 };
	lookup->purged = false;
	lookup->invalidated_us = 0;
	return search(lookup);
}

bool lookup_continue(struct lookup *lookup)
{
	if (lookup->read.state == STORE_READ_PENDING)
		return false;

	struct object *object = take_from_read(lookup);

	return !object || !accept_object(lookup, object) || search(lookup);
}

void lookup_close(struct lookup *lookup)
{
	store_read_close(&lookup->read);
	object_drop(lookup->object);
	object_drop(lookup->variants);
	lookup->object = lookup->variants = NULL;
}

struct identifier lookup_class(const struct identifier *selector, const struct http_fields *request)
{
	struct identifier class = *selector;

	class.bytes[0] ^= http_fields_has(request, HTTP_AUTHORIZATION);
	class.bytes[1] ^= http_fields_has(request, HTTP_COOKIE);
	return class;
}

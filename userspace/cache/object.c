#include "cache/object.h"

#include <stdlib.h>

#include "base/clock.h"

#define FORMAT_VERSION 1
#define FIRST_BACKOFF_MS 1000
#define MAX_BACKOFF_DOUBLINGS 5

enum stored_freshness_flags {
	STORED_MUST_REVALIDATE = 1 << 0,
	STORED_IMMUTABLE = 1 << 1,
};

/*
 * A payload is this header; then the zone, URL, Vary description, and each field's name and value,
 * every one behind a 32-bit length; then the tail.
 */
struct stored_header {
	uint8_t version, kind, flags, freshness_flags;
	uint16_t status, tier;
	int64_t born_ms;
	uint32_t lifetime_s, while_revalidate_s, if_error_s, if_unreachable_s;
	uint64_t affinity, length, plain_length;
	uint32_t chunk_bytes, field_count;
	struct identifier body;
};

static_assert(sizeof(struct stored_header) == 80, "the header has no padding");
static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "numbers are stored little-endian");

static struct stored_header make_header(const struct object_content *content)
{
	const struct freshness *freshness = &content->freshness;

	return (struct stored_header){
		.version = FORMAT_VERSION,
		.kind = (uint8_t)content->kind,
		.flags = (uint8_t)content->flags,
		.freshness_flags = (freshness->must_revalidate ? STORED_MUST_REVALIDATE : 0) |
				   (freshness->immutable ? STORED_IMMUTABLE : 0),
		.status = (uint16_t)content->status,
		.tier = (uint16_t)content->placement.tier,
		.born_ms = freshness->born_ms,
		.lifetime_s = freshness->lifetime_s,
		.while_revalidate_s = freshness->while_revalidate_s,
		.if_error_s = freshness->if_error_s,
		.if_unreachable_s = freshness->if_unreachable_s,
		.affinity = content->placement.affinity,
		.length = content->length,
		.plain_length = content->plain_length,
		.chunk_bytes = (uint32_t)content->chunk_bytes,
		.field_count = content->fields.count,
		.body = content->body,
	};
}

static struct object_content read_header(const struct stored_header *header)
{
	return (struct object_content){
		.kind = header->kind,
		.flags = header->flags,
		.status = header->status,
		.freshness = { .born_ms = header->born_ms,
			       .lifetime_s = header->lifetime_s,
			       .while_revalidate_s = header->while_revalidate_s,
			       .if_error_s = header->if_error_s,
			       .if_unreachable_s = header->if_unreachable_s,
			       .must_revalidate = header->freshness_flags & STORED_MUST_REVALIDATE,
			       .immutable = header->freshness_flags & STORED_IMMUTABLE },
		.placement = { .tier = header->tier, .affinity = header->affinity },
		.length = header->length,
		.plain_length = header->plain_length,
		.chunk_bytes = header->chunk_bytes,
		.body = header->body,
	};
}

/* These two point the slice at its copy. */
static char *write_bytes(char *out, struct slice *bytes)
{
	char *end = slice_copy_cold(out, *bytes);

	bytes->data = out;
	return end;
}

static char *write_text(char *out, struct slice *text)
{
	uint32_t length = (uint32_t)text->length;

	return write_bytes(mempcpy(out, &length, sizeof(length)), text);
}

static bool read_text(struct slice *rest, struct slice *text)
{
	uint32_t length;

	if (rest->length < sizeof(length))
		return false;
	memcpy(&length, rest->data, sizeof(length));
	*rest = slice_skip(*rest, sizeof(length));
	if (rest->length < length)
		return false;
	*text = slice_make(rest->data, length);
	*rest = slice_skip(*rest, length);
	return true;
}

/* Tells the store which records belong together: a head and the chunks of its body. */
static void name_for_placement(struct object_content *content)
{
	struct store_placement *placement = &content->placement;

	placement->object = 0;
	if (content->chunk_bytes)
		memcpy(&placement->object, content->body.bytes, sizeof(placement->object));
	placement->object_bytes = content->length;
}

static size_t object_bytes(size_t field_count)
{
	return sizeof(struct object) + field_count * sizeof(struct http_field);
}

struct object *object_create(const struct object_content *content, const struct object_place *place,
			     uint64_t sequence)
{
	struct stored_header header = make_header(content);
	size_t size = sizeof(header) + (3 + 2 * (size_t)header.field_count) * sizeof(uint32_t) +
		      content->zone.length + content->url.length + content->vary.length +
		      content->tail.length;

	http_fields_for_each(field, &content->fields)
		size += field->name.length + field->value.length;

	struct blob *blob = blob_create(object_bytes(header.field_count) + size);

	if (!blob)
		return NULL;

	struct object *object = (struct object *)blob->data;
	struct object_content *own = &object->content;
	char *out = blob->data + object_bytes(header.field_count);

	*object = (struct object){ .content = *content,
				   .place = *place,
				   .blob = blob,
				   .in_blob = true,
				   .payload = slice_make(out, size),
				   .sequence = sequence };
	refcount_init(&object->references);
	name_for_placement(own);
	own->fields =
		(struct http_fields){ .items = object->items, .capacity = header.field_count };
	http_fields_append_all(&own->fields, &content->fields);
	out = write_text(mempcpy(out, &header, sizeof(header)), &own->zone);
	out = write_text(write_text(out, &own->url), &own->vary);
	for (size_t i = 0; i < header.field_count; i++)
		out = write_text(write_text(out, &object->items[i].name), &object->items[i].value);
	write_bytes(out, &own->tail);
	return object;
}

static bool read_fields(struct object *object, struct slice *rest, uint32_t count)
{
	struct http_fields *fields = &object->content.fields;

	*fields = (struct http_fields){ .items = object->items, .capacity = count };
	while (fields->count < count) {
		struct http_field field;

		if (!read_text(rest, &field.name) || !read_text(rest, &field.value))
			return false;
		field.id = http_field_identify(field.name);
		http_fields_append(fields, &field);
	}
	return true;
}

static bool is_consistent(const struct object_content *content)
{
	uint64_t chunk_bytes = content->chunk_bytes;

	if (content->kind < OBJECT_RESPONSE || content->kind > OBJECT_HEAD ||
	    content->placement.tier > STORE_TIER_HDD)
		return false;
	if (content->kind != OBJECT_RESPONSE)
		return true;
	if (!chunk_bytes)
		return content->length == content->tail.length;
	return chunk_bytes >= OBJECT_MIN_CHUNK_BYTES && chunk_bytes <= OBJECT_MAX_CHUNK_BYTES &&
	       powerof2(chunk_bytes);
}

struct object *object_decode(struct blob *blob, struct slice payload,
			     const struct object_place *place, uint64_t sequence)
{
	struct stored_header header;

	if (payload.length < sizeof(header))
		return NULL;
	memcpy(&header, payload.data, sizeof(header));
	if (header.version != FORMAT_VERSION || header.field_count > payload.length)
		return NULL;

	struct object *object = malloc(object_bytes(header.field_count));

	if (!object)
		return NULL;
	*object = (struct object){ .content = read_header(&header),
				   .place = *place,
				   .payload = payload,
				   .sequence = sequence };

	struct object_content *content = &object->content;

	content->tail = slice_skip(payload, sizeof(header));
	if (!read_text(&content->tail, &content->zone) ||
	    !read_text(&content->tail, &content->url) ||
	    !read_text(&content->tail, &content->vary) ||
	    !read_fields(object, &content->tail, header.field_count) || !is_consistent(content)) {
		free(object);
		return NULL;
	}
	name_for_placement(content);
	refcount_init(&object->references);
	object->blob = blob ? blob_hold(blob) : NULL;
	return object;
}

void object_drop(struct object *object)
{
	if (!object || !refcount_drop(&object->references))
		return;

	struct blob *blob = object->blob;

	if (!object->in_blob)
		free(object);
	blob_drop(blob);
}

size_t object_memory_bytes(const struct object *object)
{
	return (object->in_blob ? 0 : object_bytes(object->content.fields.count)) +
	       sizeof(*object->blob) + object->blob->size;
}

struct http_response object_response(const struct object *object)
{
	const struct object_content *content = &object->content;
	bool compressed = content->flags & OBJECT_COMPRESSED;

	return (struct http_response){
		.status = content->status,
		.content_length = compressed ? content->plain_length : content->length,
		.fields = content->fields,
	};
}

uint64_t object_chunk_count(const struct object *object)
{
	uint64_t chunk_bytes = object->content.chunk_bytes;

	return chunk_bytes ? align_up(object->content.length, chunk_bytes) / chunk_bytes : 0;
}

enum purge_effect object_check_purges(struct object *object, struct purge_log *purges)
{
	const struct object_content *content = &object->content;
	uint64_t latest = purge_log_sequence(purges);
	uint64_t checked = atomic_load(&object->sequence);

	if (checked != latest) {
		struct purge_subject subject = { content->zone, content->url, &content->fields };
		enum purge_effect effect = purge_log_check(purges, &subject, checked);
		int64_t never = 0;

		if (effect == PURGE_HARD)
			return PURGE_HARD;
		if (effect == PURGE_SOFT)
			atomic_compare_exchange_strong(&object->soft_purged_ms, &never,
						       clock_wall_ms());
		atomic_compare_exchange_strong(&object->sequence, &checked, latest);
	}
	return atomic_load(&object->soft_purged_ms) ? PURGE_SOFT : PURGE_NONE;
}

struct freshness object_freshness(const struct object *object)
{
	struct freshness freshness = object->content.freshness;
	int64_t purged_ms = atomic_load(&object->soft_purged_ms);

	if (purged_ms) {
		freshness.lifetime_s =
			(uint32_t)MIN(freshness.lifetime_s, freshness_age_s(&freshness, purged_ms));
		freshness.immutable = false;
	}
	return freshness;
}

bool object_is_shareable(const struct object *object)
{
	const struct freshness *freshness = &object->content.freshness;

	return freshness->lifetime_s || freshness->while_revalidate_s;
}

void object_back_off(struct object *object, unsigned status)
{
	unsigned failures = atomic_fetch_add(&object->failures, 1);
	int64_t pause_ms = (int64_t)FIRST_BACKOFF_MS << MIN(failures, MAX_BACKOFF_DOUBLINGS);

	atomic_store(&object->failed_status, status);
	atomic_store(&object->retry_ms, clock_monotonic_ms() + pause_ms);
}

bool object_is_backing_off(const struct object *object)
{
	return clock_monotonic_ms() < atomic_load(&object->retry_ms);
}

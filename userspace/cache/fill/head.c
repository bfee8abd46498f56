#include "cache/fill/head.h"

#include <xxhash.h>

#include "base/clock.h"
#include "base/metrics.h"
#include "base/random.h"
#include "cache/fill/invalidate.h"
#include "cache/fill/request.h"
#include "cache/fill/table.h"
#include "cache/rules/coding.h"
#include "cache/rules/validation.h"
#include "cache/rules/vary.h"
#include "http/date.h"

#define CHUNKS_PER_OBJECT 64
#define USUAL_MIN_CHUNK_BYTES MIB
#define UNKNOWN_LENGTH_CHUNK_BYTES (256 * KIB)

METRIC_COUNTER(unstored_memory, "ringside_fill_unstored_total", "reason=\"memory\"",
	       "Cacheable responses that were served without being stored whole.");
METRIC_COUNTER(changes, "ringside_fill_version_changes_total", "",
	       "Partly stored objects dropped because the origin had another version.");

/* The response as a whole object, and what the rules make of it. */
struct judgement {
	struct http_response whole;
	struct range span;
	enum freshness_verdict verdict;
	struct freshness freshness;
	struct freshness_policy policy;
	int64_t now_ms;
};

static struct catalog *catalog_of(const struct fill *fill)
{
	return &fill->cache->catalog;
}

static bool is_server_failure(unsigned status)
{
	return status == 500 || (status >= 502 && status <= 504);
}

static enum head_result unshare_response(struct fill *fill, const char *why)
{
	unsigned status = fill->response.status;

	pthread_mutex_lock(&fill->lock);
	fill->progress.why_unstored = why;
	fill->progress.misfit = fill->asked_span.end && (status == 206 || status == 416);
	pthread_mutex_unlock(&fill->lock);
	return HEAD_UNSHARED;
}

/* What was stored is superseded, and the next requests need not wait for one another. */
static void note_uncacheable(struct fill *fill, const struct judgement *judgement)
{
	unsigned status = fill->response.status;
	struct object *stored = fill->stored;

	if (!http_request_is(&fill->request, "GET") || status >= 500 || status == 416 ||
	    judgement->verdict == FRESHNESS_REQUEST_NO_STORE)
		return;
	if (status == 304 && !fill->conditional)
		return;
	catalog_mark_uncacheable(catalog_of(fill), &fill->url_key, &fill->class,
				 judgement->verdict);
	if (stored && judgement->verdict != FRESHNESS_AUTHORIZATION) {
		struct freshness freshness = object_freshness(stored);

		if (freshness_ttl_s(&freshness, judgement->now_ms) <= 0)
			catalog_discard(catalog_of(fill), stored);
	}
}

static void judge(struct fill *fill, struct judgement *judgement)
{
	const struct http_fields *fields = &judgement->whole.fields;
	struct http_request request = fill->request;

	/* Credentials that the zone adds for its origin do not make a response private. */
	request.fields = fill->client_fields;
	judgement->policy.from_peer = fill->upstream_group != NULL;
	judgement->policy.live_segment_s =
		live_segment_s(&fill->cache->live, fill->zone->name, fill->url, judgement->now_ms);
	judgement->verdict =
		freshness_judge(&request, &judgement->whole, &judgement->policy, fill->sent_ms,
				judgement->now_ms, &judgement->freshness);
	/* This names the client, and is added only after variants have been chosen. */
	if (http_fields_list_has(fields, HTTP_VARY, http_field_name(HTTP_FORWARDED)))
		judgement->verdict = FRESHNESS_VARY_STAR;
}

/* Sets what depends on the fields alone. */
static void describe(struct fill *fill, const struct judgement *judgement,
		     struct object_content *content)
{
	content->freshness = judgement->freshness;
	http_fields_init(&content->fields, &fill->arena);
	http_fields_append_all(&content->fields, &judgement->whole.fields);
	validation_strip_for_storage(&content->fields);
	if (fill->zone->compress && coding_may_inflate(&judgement->whole))
		content->flags |= OBJECT_NEGOTIATED;
	else if (http_fields_has(&content->fields, HTTP_CONTENT_ENCODING))
		coding_add_vary(&content->fields);
	content->vary = vary_describe(&content->fields, fill->zone->compress, &fill->arena);
}

/* Makes the fill's object, in the catalog's place for it unless it is not to be stored. */
static bool adopt(struct fill *fill, const struct object_content *content, bool storable)
{
	struct object_place place = catalog_place(&fill->url_key, fill->asked_us);
	struct identifier selector;

	catalog_prefetch(catalog_of(fill), &place);
	if (fill->arena.overflowed || !key_select(&selector, content->vary, &fill->client_fields))
		return false;
	if (storable && content->vary.length &&
	    !catalog_add_variant(catalog_of(fill), &place, content, &selector, fill->variants))
		return false;
	if (storable && !fill->shared)
		catalog_mark_cacheable(catalog_of(fill), &fill->url_key, &fill->class);

	struct object *object = object_create(content, &place, fill->progress.sequence);

	pthread_mutex_lock(&fill->lock);
	fill->progress.object = object;
	fill->progress.selector = selector;
	pthread_mutex_unlock(&fill->lock);
	return object != NULL;
}

/* The leader may read the response after the fetch has been closed. False without memory. */
static bool keep_for_leader(struct fill *fill, const struct http_response *response)
{
	fill->response = *response;
	http_fields_clone(&fill->response.fields, &response->fields, &fill->arena);
	return !fill->arena.overflowed;
}

/* The origin has confirmed the stored body, and may have changed its fields. */
static enum head_result update_stored(struct fill *fill, struct judgement *judgement)
{
	struct object_content content = fill->stored->content;
	struct http_response merged = object_response(fill->stored);

	http_fields_init(&merged.fields, &fill->arena);
	validation_merge(&merged.fields, &content.fields, &fill->response.fields);
	/* An override by status applies to the stored status, and not to the 304. */
	fill->zone->adjust(fill->zone, &fill->request, &merged, &judgement->policy);
	judgement->whole = merged;
	judge(fill, judgement);
	describe(fill, judgement, &content);

	bool storable = judgement->verdict == FRESHNESS_STORABLE;

	if (!storable) {
		note_uncacheable(fill, judgement);
		pthread_mutex_lock(&fill->lock);
		fill->progress.why_unstored = freshness_verdict_token(judgement->verdict);
		pthread_mutex_unlock(&fill->lock);
	}
	keep_for_leader(fill, &merged);
	if (!adopt(fill, &content, storable))
		return HEAD_NO_MEMORY;
	if (storable) {
		struct object *object = fill->progress.object;

		/* What is validated at every use would otherwise be rewritten at every use. */
		catalog_publish(catalog_of(fill), object,
				!object_is_shareable(object) && !object_is_shareable(fill->stored));
	}
	return HEAD_CONFIRMED;
}

/* Which bytes of how many the response brings; false for a 206 that is not made of whole chunks. */
static bool locate_span(const struct fill *fill, uint64_t alignment, struct range *span,
			uint64_t *length)
{
	const struct http_response *response = &fill->response;

	if (response->status != 206) {
		*length = http_status_allows_body(response->status) ? response->content_length : 0;
		*span = (struct range){ 0, *length };
		return true;
	}
	if (!fill->asked_span.end ||
	    !range_parse_content(http_fields_get(&response->fields, HTTP_CONTENT_RANGE), span,
				 length))
		return false;
	if (response->content_length != HTTP_LENGTH_UNKNOWN &&
	    response->content_length != span->end - span->start)
		return false;
	return span->start == fill->asked_span.start &&
	       (span->end == *length || span->end % alignment == 0);
}

static void open_window(struct fill *fill, struct range span, bool sequential)
{
	const struct object *object = fill->progress.object;

	pthread_mutex_lock(&fill->lock);
	window_init(&fill->window, &fill->cache->fill_budget, object->content.chunk_bytes,
		    span.start);
	fill->span = span;
	fill->sequential = sequential;
	fill->progress.head_ms = loop_now_ms();
	pthread_mutex_unlock(&fill->lock);
}

static enum head_result accept_chunks(struct fill *fill, int64_t now_ms)
{
	const struct object_content *stored = &fill->stored->content;
	unsigned status = fill->response.status;
	struct range span;
	uint64_t length;

	if (status >= 500 || status == 408 || status == 429)
		return HEAD_UNAVAILABLE;
	if ((status != 200 && status != 206) ||
	    !locate_span(fill, stored->chunk_bytes, &span, &length) ||
	    (length != stored->length && length != HTTP_LENGTH_UNKNOWN) ||
	    !validation_same_version(&stored->fields, &fill->response.fields, now_ms / 1000)) {
		catalog_discard(catalog_of(fill), fill->stored);
		metric_add(&changes, 1);
		return HEAD_CHANGED;
	}
	span.end = MIN(span.end, stored->length);
	open_window(fill, span, status == 200);
	return HEAD_STREAM;
}

static uint64_t choose_chunk_bytes(const struct fill *fill, uint64_t length)
{
	uint64_t chunk_bytes = OBJECT_MAX_CHUNK_BYTES;

	if (length == HTTP_LENGTH_UNKNOWN)
		chunk_bytes = UNKNOWN_LENGTH_CHUNK_BYTES;
	else if (length / CHUNKS_PER_OBJECT < OBJECT_MAX_CHUNK_BYTES)
		chunk_bytes = USUAL_MIN_CHUNK_BYTES;
	while (chunk_bytes > store_max_payload(catalog_of(fill)->store))
		chunk_bytes /= 2;
	return chunk_bytes;
}

/* One directory's objects share a disk. */
static struct store_placement choose_placement(const struct fill *fill,
					       const struct http_response *whole)
{
	struct slice rest = fill->url;
	struct slice path = slice_cut(&rest, '?');

	while (path.length && path.data[path.length - 1] != '/')
		path.length--;
	return (struct store_placement){
		.tier = fill->zone->choose_tier(fill->zone, &fill->request, whole),
		.affinity = XXH64(path.data, path.length, 0),
	};
}

static bool is_compressible(const struct fill *fill, const struct judgement *judgement)
{
	uint64_t length = judgement->whole.content_length;

	if (!fill->zone->compress || judgement->span.start || judgement->span.end != length)
		return false;
	if (length != HTTP_LENGTH_UNKNOWN &&
	    (length <= COMPRESS_ABOVE_BYTES || length > WINDOW_MAX_BYTES))
		return false;
	return coding_may_compress(&judgement->whole);
}

/*
 * Makes the object of a small body that came with its head in one step, and with one copy. False if
 * the body has to be streamed.
 */
static bool accept_whole(struct fill *fill, struct object_content content)
{
	struct body_piece piece;

	if (!content.length || content.length > OBJECT_MAX_INLINE_BYTES ||
	    body_peek(fill->body, content.length, &piece) != BODY_READY)
		return false;
	if (piece.length < content.length) {
		body_consume(fill->body, 0);
		return false;
	}
	content.chunk_bytes = 0;
	content.tail = slice_make(piece.data, piece.length);
	live_observe(&fill->cache->live, &content, content.tail, clock_wall_ms());

	bool adopted = adopt(fill, &content, true);

	body_consume(fill->body, adopted ? piece.length : 0);
	if (!adopted)
		return false;
	fill->final = object_hold(fill->progress.object);
	return true;
}

static enum head_result accept_object(struct fill *fill, const struct judgement *judgement,
				      bool refillable)
{
	uint64_t length = judgement->whole.content_length;
	bool compressible = is_compressible(fill, judgement);
	struct object_content content = {
		.kind = OBJECT_RESPONSE,
		.flags = (refillable ? OBJECT_REFILLABLE : 0) |
			 (compressible ? OBJECT_NEGOTIATED : 0),
		.status = judgement->whole.status,
		.placement = choose_placement(fill, &judgement->whole),
		.length = length,
		.chunk_bytes = choose_chunk_bytes(fill, length),
		.zone = fill->zone->name,
		.url = fill->url,
	};

	if (window_budget_room(&fill->cache->fill_budget) < MIN(length, content.chunk_bytes)) {
		metric_add(&unstored_memory, 1);
		return unshare_response(fill, "fill-memory");
	}
	random_fill(&content.body, sizeof(content.body));
	describe(fill, judgement, &content);
	if (!compressible && fill->purpose != FILL_PUSH && judgement->span.end == length &&
	    !judgement->span.start && accept_whole(fill, content))
		return keep_for_leader(fill, &judgement->whole) ? HEAD_WHOLE : HEAD_NO_MEMORY;
	if (!adopt(fill, &content, true))
		return unshare_response(fill, "out-of-memory");

	bool ignores_ranges = fill->asked_span.end && fill->response.status != 206;

	if (!keep_for_leader(fill, &judgement->whole))
		return HEAD_NO_MEMORY;
	fill->holding = compressible || length <= OBJECT_MAX_INLINE_BYTES;
	pthread_mutex_lock(&fill->lock);
	fill->progress.compressing = compressible;
	pthread_mutex_unlock(&fill->lock);
	open_window(fill, judgement->span, fill->holding || !refillable || ignores_ranges);

	/* Any subset of such an object's chunks is of use, so its head need not wait for them. */
	if (refillable && !fill->holding && fill->purpose != FILL_PUSH) {
		table_list_by_body(fill, &content.body);
		fill->head_stored = catalog_publish(catalog_of(fill), fill->progress.object,
						    false) == STORE_PUT_QUEUED;
	}
	return HEAD_STREAM;
}

static enum head_result consider_storing(struct fill *fill, struct judgement *judgement)
{
	struct http_response *whole = &judgement->whole;
	bool is_part = fill->response.status == 206;

	*whole = fill->response;
	http_fields_init(&whole->fields, &fill->arena);
	http_fields_append_all(&whole->fields, &fill->response.fields);
	if (is_part) {
		whole->status = 200;
		http_fields_remove(&whole->fields, HTTP_CONTENT_RANGE);
		fill->zone->adjust(fill->zone, &fill->request, whole, &judgement->policy);
	}
	judge(fill, judgement);

	bool located =
		locate_span(fill, OBJECT_MAX_CHUNK_BYTES, &judgement->span, &whole->content_length);
	bool refillable =
		whole->status == 200 && whole->content_length != HTTP_LENGTH_UNKNOWN &&
		validation_strong_validator(&whole->fields, judgement->now_ms / 1000).length;
	bool is_whole =
		located && !judgement->span.start && judgement->span.end == whole->content_length;

	if (judgement->verdict == FRESHNESS_STORABLE && !is_whole && !(located && refillable))
		judgement->verdict = FRESHNESS_STATUS;
	if (judgement->verdict == FRESHNESS_STORABLE)
		return accept_object(fill, judgement, refillable);
	note_uncacheable(fill, judgement);
	return unshare_response(fill, freshness_verdict_token(judgement->verdict));
}

static bool confirms_stored(const struct fill *fill)
{
	struct http_response stored = object_response(fill->stored);

	return validation_confirms(&stored, &fill->response);
}

/* Without a validator, its fields may be those of another body of the same length. */
static enum head_result consider_head_response(struct fill *fill, struct judgement *judgement)
{
	const struct http_fields *fields = &fill->response.fields;

	if (fill->stored && fill->response.status == 200) {
		if (!confirms_stored(fill)) {
			catalog_discard(catalog_of(fill), fill->stored);
		} else if (http_fields_has(fields, HTTP_ETAG) ||
			   http_fields_has(fields, HTTP_LAST_MODIFIED)) {
			return update_stored(fill, judgement);
		}
	}
	return unshare_response(fill, freshness_verdict_token(FRESHNESS_METHOD));
}

static enum head_result consider_not_modified(struct fill *fill, struct judgement *judgement)
{
	if (confirms_stored(fill))
		return update_stored(fill, judgement);
	/* It names a version that the cache does not have: ask for that. */
	request_drop_conditions(fill);
	return HEAD_ASK_AGAIN;
}

/* Even a cacheable error does not displace a response that may stand in for it. */
static bool stored_outlives_failure(struct fill *fill, int64_t now_ms)
{
	if (!fill->stored || !is_server_failure(fill->response.status))
		return false;

	struct freshness freshness = object_freshness(fill->stored);

	object_back_off(fill->stored, fill->response.status);
	return freshness_covers_failure(&freshness, &(struct freshness_demand){ 0 },
					fill->response.status, now_ms);
}

static void add_date(struct fill *fill, int64_t now_ms)
{
	char text[HTTP_DATE_LENGTH];

	if (!http_fields_has(&fill->response.fields, HTTP_DATE))
		http_fields_add(&fill->response.fields, HTTP_DATE,
				arena_copy(&fill->arena, http_date_format(text, now_ms / 1000)));
}

enum head_result head_judge(struct fill *fill)
{
	struct judgement judgement = { .now_ms = clock_wall_ms() };
	unsigned status = fill->response.status;

	pthread_mutex_lock(&fill->lock);
	fill->progress.origin_status = status;
	fill->progress.from_upstream = fill->upstream_group != NULL;
	pthread_mutex_unlock(&fill->lock);
	add_date(fill, judgement.now_ms);
	fill->zone->adjust(fill->zone, &fill->request, &fill->response, &judgement.policy);
	if (!http_request_is_safe(&fill->request) && status < 400) {
		invalidate_after_response(fill);
		/* Its own response, if that may be stored, is newer than the invalidation. */
		fill->asked_us = clock_monotonic_us();
	}

	if (fill->response.fields.arena->overflowed)
		return HEAD_NO_MEMORY;
	if (fill->purpose == FILL_CHUNKS)
		return accept_chunks(fill, judgement.now_ms);
	if (fill->purpose == FILL_PASS || stored_outlives_failure(fill, judgement.now_ms))
		return unshare_response(fill, NULL);
	if (http_request_is(&fill->request, "HEAD"))
		return consider_head_response(fill, &judgement);
	if (status == 304 && fill->conditional)
		return consider_not_modified(fill, &judgement);
	return consider_storing(fill, &judgement);
}

#include "cache/fill/head.h"

#include "base/clock.h"
#include "base/metrics.h"
#include "base/random.h"
#include "cache/fill/invalidate.h"
#include "cache/fill/part.h"
#include "cache/fill/request.h"
#include "cache/fill/table.h"
#include "cache/rules/coding.h"
#include "cache/rules/validation.h"
#include "cache/rules/vary.h"
#include "cache/viewing/order.h"
#include "http/date.h"

#define CHUNKS_PER_OBJECT 64
#define USUAL_MIN_CHUNK_BYTES MIB
#define UNKNOWN_LENGTH_CHUNK_BYTES (256 * KIB)

METRIC_COUNTER(unstored_memory, "ringside_fill_unstored_total", "reason=\"memory\"",
	       "Cacheable responses that were served without being stored whole.");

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
	fill->progress.misfit = fill->purpose == FILL_FETCH && (status == 206 || status == 416) &&
				http_fields_has(&fill->client_fields, HTTP_RANGE);
	pthread_mutex_unlock(&fill->lock);
	return HEAD_UNSHARED;
}

/* Such an answer may be due to a token, a Referer or a rate, and says nothing of the object. */
static bool is_about_request(unsigned status)
{
	return status >= 300 && status < 500 && status != 304 && status != 404 && status != 410;
}

static bool is_stale(const struct object *object, int64_t now_ms)
{
	struct freshness freshness = object_freshness(object);

	return freshness_ttl_s(&freshness, now_ms) <= 0;
}

/* What was stored is superseded, and the next requests need not wait for one another. */
static void note_uncacheable(struct fill *fill, const struct judgement *judgement)
{
	const struct http_fields *client = &fill->client_fields;
	unsigned status = fill->response.status;

	if (!http_request_is(&fill->request, "GET") || status >= 500 || is_about_request(status) ||
	    judgement->verdict == FRESHNESS_REQUEST_NO_STORE)
		return;
	if (status == 304 && !fill->conditional)
		return;
	catalog_mark_uncacheable(catalog_of(fill), &fill->url_key, &fill->class,
				 judgement->verdict);

	/* One user's own page does not replace the page that the others share. */
	bool is_personal = http_fields_has(client, HTTP_AUTHORIZATION) ||
			   (http_fields_has(client, HTTP_COOKIE) && status < 400);

	if (fill->stored && !is_personal && is_stale(fill->stored, judgement->now_ms))
		catalog_discard(catalog_of(fill), fill->stored);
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
	/* An answer to HEAD counts as older than any response, so that it displaces none. */
	int64_t asked_us = content->kind == OBJECT_HEAD ? fill->invalidated_us : fill->asked_us;
	struct object_place place = catalog_place(&fill->url_key, asked_us);
	struct catalog_variant variant = { content, &fill->client_fields, { { 0 } } };

	catalog_prefetch(catalog_of(fill), &place);
	if (fill->arena.overflowed ||
	    !key_select(&variant.selector, content->vary, &fill->client_fields))
		return false;
	if (storable && !catalog_add_variant(catalog_of(fill), &place, &variant, fill->variants))
		return false;
	if (storable && !fill->shared)
		catalog_mark_cacheable(catalog_of(fill), &fill->url_key, &fill->class);

	struct object *object = object_create(content, &place, fill->progress.sequence);

	pthread_mutex_lock(&fill->lock);
	fill->progress.object = object;
	fill->progress.selector = variant.selector;
	pthread_mutex_unlock(&fill->lock);
	return object != NULL;
}

/*
 * The leader may read the response after the fetch has been closed. Readers act on an object as
 * soon as there is one, so the copy is made first, and adopt() notices if memory ran out.
 */
static struct http_response copy_for_leader(struct fill *fill, const struct judgement *judgement)
{
	struct http_response copy = judgement->whole;

	http_fields_clone(&copy.fields, &judgement->whole.fields, &fill->arena);
	return copy;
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
	fill->response = copy_for_leader(fill, judgement);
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

/* Objects that are played in a row share a disk. */
static struct store_placement choose_placement(const struct fill *fill,
					       const struct http_response *whole)
{
	return (struct store_placement){
		.tier = fill->zone->choose_tier(fill->zone, &fill->request, whole),
		.affinity = order_of_url(fill->url).series,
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
	    fill->answer->content_length != content.length ||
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

	struct http_response for_leader = copy_for_leader(fill, judgement);

	if (!compressible && fill->purpose != FILL_PUSH && judgement->span.end == length &&
	    !judgement->span.start && accept_whole(fill, content)) {
		fill->response = for_leader;
		return HEAD_WHOLE;
	}
	if (!adopt(fill, &content, true))
		return unshare_response(fill, "out-of-memory");

	bool ignores_ranges =
		(fill->asked_span.end || fill->ranges_dropped) && fill->response.status != 206;

	fill->holding = compressible || length <= OBJECT_MAX_INLINE_BYTES;
	pthread_mutex_lock(&fill->lock);
	fill->progress.compressing = compressible;
	pthread_mutex_unlock(&fill->lock);
	part_open_window(fill, judgement->span, fill->holding || !refillable || ignores_ranges);
	fill->response = for_leader;

	/* Any subset of such an object's chunks is of use, so its head need not wait for them. */
	if (refillable && !fill->holding && fill->purpose != FILL_PUSH) {
		table_list_by_body(fill, &content.body);
		fill->head_stored = catalog_publish(catalog_of(fill), fill->progress.object,
						    false) == STORE_PUT_QUEUED;
	}
	return HEAD_STREAM;
}

/* A response that is under way may go on with this one, which only its request keeps unstored. */
static bool serves_resumption(const struct fill *fill, const struct judgement *judgement)
{
	enum freshness_verdict verdict = judgement->verdict;

	return fill->retries.under_way && fill->leader && judgement->whole.status == 200 &&
	       (verdict == FRESHNESS_AUTHORIZATION || verdict == FRESHNESS_COOKIE ||
		verdict == FRESHNESS_REQUEST_NO_STORE);
}

/* No more of such an object can be asked for. */
static bool brings_the_rest(const struct fill *fill)
{
	struct range given;
	uint64_t length;

	return range_locate(fill->answer, &given, &length) && given.end == length;
}

/* Makes an object that no key leads to, and whose bytes stay in the fill's memory. */
static enum head_result accept_for_leader(struct fill *fill, const struct judgement *judgement)
{
	const char *why = freshness_verdict_token(judgement->verdict);
	struct object_content content = {
		.kind = OBJECT_RESPONSE,
		.status = judgement->whole.status,
		.length = judgement->whole.content_length,
		.chunk_bytes = choose_chunk_bytes(fill, judgement->whole.content_length),
		.fields = judgement->whole.fields,
	};
	struct object_place place = { .asked_us = fill->asked_us };

	if (fill->answer->status == 206 && !fill->ranges_dropped && !brings_the_rest(fill)) {
		request_drop_ranges(fill);
		return HEAD_ASK_AGAIN;
	}
	if (window_budget_room(&fill->cache->fill_budget) < content.chunk_bytes)
		return unshare_response(fill, why);
	random_fill(&content.body, sizeof(content.body));
	random_fill(&place.key, sizeof(place.key));

	struct http_response for_leader = copy_for_leader(fill, judgement);
	struct object *object = fill->arena.overflowed
					? NULL
					: object_create(&content, &place, fill->progress.sequence);

	if (!object)
		return HEAD_NO_MEMORY;
	table_unlist(fill);
	pthread_mutex_lock(&fill->lock);
	fill->progress.object = object;
	fill->progress.why_unstored = why;
	pthread_mutex_unlock(&fill->lock);
	part_open_window(fill, judgement->span, true);
	fill->response = for_leader;
	return HEAD_STREAM;
}

/* Sets `whole`, and `span` if the answer has one that the fill can use. */
static bool make_whole(struct fill *fill, struct judgement *judgement)
{
	struct http_response *whole = &judgement->whole;
	struct http_fields *fields = &whole->fields;
	struct range given;
	uint64_t length;

	*whole = fill->response;
	http_fields_init(fields, &fill->arena);
	http_fields_append_all(fields, &fill->response.fields);
	if (range_parse_content(http_fields_get(fields, HTTP_CONTENT_RANGE), &given, &length)) {
		http_fields_remove(fields, HTTP_CONTENT_RANGE);
		if (given.start || given.end != length)
			coding_remove_body_digests(fields);
	}
	if (whole->status == 206) {
		whole->status = 200;
		fill->zone->adjust(fill->zone, &fill->request, whole, &judgement->policy);
	}
	return part_plan_span(fill, &judgement->span, &whole->content_length);
}

/* Parts that nothing vouches for are not kept. A small object is cheap to fetch whole. */
static enum head_result consider_unprovable_part(struct fill *fill, uint64_t length)
{
	if (length <= WINDOW_MAX_BYTES && !fill->ranges_dropped) {
		request_drop_ranges(fill);
		return HEAD_ASK_AGAIN;
	}
	catalog_mark_parts(catalog_of(fill), &fill->url_key, CATALOG_PARTS_UNPROVABLE);
	return unshare_response(fill, freshness_verdict_token(FRESHNESS_STATUS));
}

/* An error that one request earned, or a redirect that it forced, may yet say it is cacheable. */
static bool would_displace_stored(const struct fill *fill, int64_t now_ms)
{
	unsigned status = fill->response.status;

	return fill->stored && fill->stored->content.status < 300 && is_about_request(status) &&
	       (status >= 400 || !is_stale(fill->stored, now_ms));
}

static enum head_result consider_storing(struct fill *fill, struct judgement *judgement)
{
	const struct http_response *whole = &judgement->whole;
	bool located = make_whole(fill, judgement);

	judge(fill, judgement);
	if (judgement->verdict != FRESHNESS_STORABLE) {
		note_uncacheable(fill, judgement);
		if (located && serves_resumption(fill, judgement))
			return accept_for_leader(fill, judgement);
		return unshare_response(fill, freshness_verdict_token(judgement->verdict));
	}
	if (!located || would_displace_stored(fill, judgement->now_ms))
		return unshare_response(fill, freshness_verdict_token(FRESHNESS_STATUS));

	bool refillable =
		whole->status == 200 && whole->content_length != HTTP_LENGTH_UNKNOWN &&
		validation_strong_validator(&whole->fields, judgement->now_ms / 1000).length;

	if (!refillable && fill->response.status == 206 && !part_is_whole(fill))
		return consider_unprovable_part(fill, whole->content_length);
	return accept_object(fill, judgement, refillable);
}

static bool confirms_stored(const struct fill *fill)
{
	struct http_response stored = object_response(fill->stored);

	return validation_confirms(&stored, &fill->response);
}

/* With nothing stored, the answer to HEAD is kept for other HEADs. */
static enum head_result accept_head(struct fill *fill, struct judgement *judgement)
{
	judgement->whole = fill->response;
	judgement->span = (struct range){ 0, fill->response.content_length };
	judge(fill, judgement);
	if (judgement->verdict != FRESHNESS_STORABLE || !judgement->freshness.lifetime_s ||
	    fill->response.status == 206 || fill->response.status >= 500 ||
	    (is_about_request(fill->response.status) && fill->response.status >= 400))
		return unshare_response(fill, freshness_verdict_token(FRESHNESS_METHOD));

	struct object_content content = {
		.kind = OBJECT_HEAD,
		.flags = is_compressible(fill, judgement) ? OBJECT_NEGOTIATED : 0,
		.status = judgement->whole.status,
		.placement = { .tier = STORE_TIER_SSD },
		.length = judgement->whole.content_length,
		.zone = fill->zone->name,
		.url = fill->url,
	};

	describe(fill, judgement, &content);
	fill->response = copy_for_leader(fill, judgement);
	if (!adopt(fill, &content, true))
		return HEAD_NO_MEMORY;
	catalog_publish(catalog_of(fill), fill->progress.object, false);
	return HEAD_CONFIRMED;
}

/*
 * Many servers answer HEAD with other fields than GET, so it drops nothing. Without a validator,
 * its fields may also be those of another body of the same length.
 */
static enum head_result consider_head_response(struct fill *fill, struct judgement *judgement)
{
	const struct http_fields *fields = &fill->response.fields;
	struct object *stored = fill->stored;

	if (!stored)
		return accept_head(fill, judgement);
	if (fill->response.status == 200 && confirms_stored(fill)) {
		if (http_fields_has(fields, HTTP_ETAG) ||
		    http_fields_has(fields, HTTP_LAST_MODIFIED))
			return update_stored(fill, judgement);
	} else if (fill->response.status == 200 && !is_stale(stored, judgement->now_ms) &&
		   validation_compare(&stored->content.fields, &fill->response,
				      judgement->now_ms / 1000) == VALIDATION_DIFFERENT) {
		catalog_expire(catalog_of(fill), stored);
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
	unsigned status = fill->answer->status;

	if (!part_check_first(fill))
		return HEAD_ASK_AGAIN;
	fill->response = *fill->answer;
	/* The two share their fields, which are about to change. */
	fill->answer = &fill->response;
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
	if (fill->purpose == FILL_PASS || stored_outlives_failure(fill, judgement.now_ms))
		return unshare_response(fill, NULL);
	/* What is not there yet may be by the time that a player asks. */
	if (status >= 400 && media_is_prefetch(&fill->client_fields))
		return unshare_response(fill, "prefetch");
	if (http_request_is(&fill->request, "HEAD"))
		return consider_head_response(fill, &judgement);
	if (status == 304 && fill->conditional)
		return consider_not_modified(fill, &judgement);
	return consider_storing(fill, &judgement);
}

#include "cache/fill/part.h"

#include "base/clock.h"
#include "base/metrics.h"
#include "cache/fill/ask.h"
#include "cache/fill/request.h"
#include "cache/rules/directives.h"
#include "cache/rules/validation.h"

/* An origin that gives less at a time is better asked for the whole. */
#define MIN_SHORT_PART_BYTES (64 * KIB)

/* A part without a length is held back until it has ended rightly, if it is no larger. */
#define MAX_HELD_PART_BYTES (3 * OBJECT_MAX_CHUNK_BYTES)

METRIC_COUNTER(
	unsound_parts, "ringside_fill_unsound_parts_total", "",
	"Parts from origins that were not believed, after which the object is fetched whole.");

void part_distrust(struct fill *fill)
{
	if (fill->upstream_group)
		return;
	catalog_mark_parts(&fill->cache->catalog, &fill->url_key, CATALOG_PARTS_UNSOUND);
	metric_add(&unsound_parts, 1);
}

/* Whether a 206 that brings `given` of `length` bytes is of use to one who asked for `asked`. */
static bool answers(struct range asked, struct range given, uint64_t length)
{
	return given.start == asked.start &&
	       given.end >= MIN(MIN(asked.end, length), asked.start + MIN_SHORT_PART_BYTES);
}

/* A 200 may be a part that says nothing of it. Asking for the whole is the only way to tell. */
static bool may_be_unlabelled_part(const struct fill *fill)
{
	struct range asked = fill->asked_span;

	return asked.start ||
	       (asked.end != HTTP_LENGTH_UNKNOWN && fill->answer->content_length == asked.end) ||
	       http_fields_has(&fill->answer->fields, HTTP_CONTENT_RANGE);
}

/* The cache widened the client's range, and some origins refuse one that reaches past the end. */
static bool narrow_span(struct fill *fill)
{
	struct range asked = fill->asked_span;
	uint64_t length =
		range_parse_unsatisfied(http_fields_get(&fill->answer->fields, HTTP_CONTENT_RANGE));
	bool is_open = asked.end == HTTP_LENGTH_UNKNOWN;

	if (asked.start && (asked.start >= length || (is_open && length == HTTP_LENGTH_UNKNOWN)))
		return false;
	if (asked.start && !is_open)
		request_set_span(fill, (struct range){ asked.start, HTTP_LENGTH_UNKNOWN });
	else
		request_drop_ranges(fill);
	return true;
}

static bool check_own_range(struct fill *fill)
{
	unsigned status = fill->answer->status;
	struct range given;
	uint64_t length;
	bool located = range_locate(fill->answer, &given, &length);

	if (status == 416)
		return !narrow_span(fill);
	if (!located || (status == 206 && !answers(fill->asked_span, given, length)))
		part_distrust(fill);
	else if (status == 200	 ? !may_be_unlabelled_part(fill)
		 : status == 206 ? length != HTTP_LENGTH_UNKNOWN
				 : status != 400 && status != 413 && status != 501)
		return true;
	request_drop_ranges(fill);
	return false;
}

/* The cache cuts the client's range out of the whole, if the origin cannot. */
static bool check_clients_range(struct fill *fill)
{
	struct slice header = http_fields_get(&fill->request.fields, HTTP_RANGE);
	const struct http_response *answer = fill->answer;
	struct range_set wanted;
	struct range given;
	uint64_t length;

	if (!header.length || !http_fields_has(&answer->fields, HTTP_CONTENT_RANGE))
		return true;
	if (range_locate(answer, &given, &length) &&
	    (answer->status != 206 || length == HTTP_LENGTH_UNKNOWN ||
	     range_resolve(header, length, &wanted) != RANGE_PARTS || wanted.count > 1 ||
	     wanted.parts[0].start == given.start))
		return true;
	request_drop_ranges(fill);
	return false;
}

bool part_check_first(struct fill *fill)
{
	if (fill->purpose == FILL_PUSH || fill->has_upload ||
	    !http_request_is(&fill->request, "GET"))
		return true;
	return fill->asked_span.end ? check_own_range(fill) : check_clients_range(fill);
}

bool part_plan_span(const struct fill *fill, struct range *span, uint64_t *length)
{
	struct range asked = fill->asked_span;

	if (!range_locate(fill->answer, span, length))
		return false;
	if (fill->answer->status != 206)
		return true;
	if (!asked.end)
		asked.end = HTTP_LENGTH_UNKNOWN;
	if (fill->purpose != FILL_FETCH || *length == HTTP_LENGTH_UNKNOWN ||
	    !answers(asked, *span, *length))
		return false;
	/* What a short part leaves out is asked for next. */
	if (span->end != *length)
		span->end = MIN(asked.end, *length);
	return true;
}

bool part_is_whole(const struct fill *fill)
{
	struct range given;
	uint64_t length;

	return range_locate(fill->answer, &given, &length) && !given.start && given.end == length;
}

/* The answer is known to have the bytes that the window needs next. */
static void open_part(struct fill *fill)
{
	const struct http_response *answer = fill->answer;
	uint64_t start = fill->window.end, length;
	struct range given;

	range_locate(answer, &given, &length);
	if (answer->status != 206)
		given.end = fill->progress.object->content.length;

	uint64_t end = MIN(given.end, fill->span.end);
	bool is_held = answer->status == 206 && end - start <= MAX_HELD_PART_BYTES;

	fill->part = (struct fill_part){
		.skip_bytes = start - given.start,
		.end = end,
		.must_end = answer->content_length == HTTP_LENGTH_UNKNOWN && end == given.end &&
			    end != HTTP_LENGTH_UNKNOWN && end > start,
		.proven_end = is_held ? start : end - 1,
	};
}

void part_open_window(struct fill *fill, struct range span, bool sequential)
{
	pthread_mutex_lock(&fill->lock);
	window_init(&fill->window, &fill->cache->fill_budget,
		    fill->progress.object->content.chunk_bytes, span.start);
	fill->span = span;
	fill->sequential = sequential;
	fill->progress.head_ms = loop_now_ms();
	pthread_mutex_unlock(&fill->lock);
	fill->fingerprint = fingerprint_create(&fill->arena);
	fill->retries.under_way |= fill->purpose != FILL_CHUNKS;
	open_part(fill);
}

static enum part_result judge_error(const struct fill *fill)
{
	unsigned status = fill->answer->status;

	/* A mirror may simply lack the file. */
	if (status == 404 || status == 410)
		return ask_was_shifted(fill) ? PART_FAILED : PART_CHANGED;
	return (status >= 500 && status != 501) || status == 408 || status == 429 ? PART_FAILED
										  : PART_REFUSED;
}

/* The validators do not differ, and yet the answer cannot be used. */
static enum part_result ask_for_whole(struct fill *fill, bool unsound)
{
	if (fill->ranges_dropped)
		return PART_CHANGED;
	if (unsound)
		part_distrust(fill);
	request_drop_ranges(fill);
	return PART_ASK_AGAIN;
}

/* Such as a page that asks this client to log in. */
static bool is_stand_in(const struct http_response *answer, const struct object_content *stored)
{
	return answer->status == 200 && answer->content_length != stored->length &&
	       !http_fields_has(&answer->fields, HTTP_ETAG) &&
	       !http_fields_has(&answer->fields, HTTP_LAST_MODIFIED);
}

/* A file that is stamped for each user can have the date and the length of the shared one. */
static bool is_private(const struct http_response *answer)
{
	struct directives directives;

	directives_select(&answer->fields, &directives);
	return directives_have(&directives, DIRECTIVE_PRIVATE) ||
	       directives_have(&directives, DIRECTIVE_NO_STORE);
}

static bool fits(const struct fill *fill, const struct object_content *stored)
{
	const struct http_response *answer = fill->answer;
	uint64_t start = MAX(fill->span.start, fill->window.end), length;
	struct range given;

	if (!range_locate(answer, &given, &length) ||
	    (length != stored->length && length != HTTP_LENGTH_UNKNOWN) ||
	    !validation_same_coding(&stored->fields, answer))
		return false;
	return answer->status == 200 ||
	       (given.end <= stored->length && fill->asked_span.end &&
		answers((struct range){ start, fill->span.end }, given, stored->length));
}

static enum part_result judge_answer(struct fill *fill)
{
	const struct object_content *stored = &fill->progress.object->content;
	const struct http_response *answer = fill->answer;

	if (answer->status == 416)
		return ask_for_whole(fill, false);
	if (answer->status != 200 && answer->status != 206)
		return judge_error(fill);
	if (is_private(answer) && request_drop_credentials(fill))
		return PART_ASK_AGAIN;

	enum validation_match match =
		validation_compare(&stored->fields, answer, clock_wall_ms() / 1000);

	if (match == VALIDATION_DIFFERENT)
		return PART_CHANGED;
	if (is_stand_in(answer, stored) &&
	    range_locate(answer, &(struct range){ 0 }, &(uint64_t){ 0 }))
		return PART_REFUSED;
	if (match == VALIDATION_UNPROVEN || !fits(fill, stored))
		return ask_for_whole(fill, true);
	if (answer->status == 200 && answer->content_length == HTTP_LENGTH_UNKNOWN &&
	    fill->asked_span.end)
		return ask_for_whole(fill, false);
	return PART_BELIEVED;
}

enum part_result part_judge(struct fill *fill)
{
	struct freshness_policy unused;

	fill->zone->adjust(fill->zone, &fill->request, fill->answer, &unused);

	enum part_result result = judge_answer(fill);
	bool is_whole = fill->answer->status == 200;

	if (result != PART_BELIEVED)
		return fill->upstream_group ? PART_DECLINED : result;
	if (fill->progress.head_ms)
		open_part(fill);
	else if (is_whole)
		part_open_window(fill, (struct range){ 0, fill->stored->content.length }, true);
	else
		part_open_window(fill, fill->span, false);
	return PART_BELIEVED;
}

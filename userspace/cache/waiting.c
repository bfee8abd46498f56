#include "cache/waiting.h"

#include "base/clock.h"
#include "cache/rules/validation.h"

/* How long a client waits for a fill to finish, to be sent gzip or to have its range honoured. */
#define GZIP_WAIT_MS 150
#define LENGTH_WAIT_MS 2000

/* A body of unknown length that has not ended this long after its head is taken to be growing. */
#define GROWING_AFTER_MS 500
#define MEDIA_GROWING_AFTER_MS 100

static const struct slice media_types[] = {
	SLICE_INIT("video/"),
	SLICE_INIT("audio/"),
	SLICE_INIT("application/mp4"),
	SLICE_INIT("application/octet-stream"),
};

static const struct http_request *request_of(const struct cache_transaction *transaction)
{
	return transaction->request->request;
}

static bool wait_until(struct cache_transaction *transaction, int64_t deadline_ms)
{
	int64_t wait_ms = deadline_ms - loop_now_ms();

	if (wait_ms > 0)
		timer_start(&transaction->timer, wait_ms);
	return wait_ms > 0;
}

bool waiting_is_for_stranger(const struct cache_transaction *transaction,
			     const struct fill_progress *progress)
{
	return !transaction->fill.leads &&
	       !credentials_equal(progress->credentials,
				  credentials_of(&request_of(transaction)->fields));
}

bool waiting_may_share(struct cache_transaction *transaction, const struct fill_progress *progress)
{
	struct object *object = progress->object;
	const struct http_request *request = request_of(transaction);

	if (progress->why_unstored || !object_is_shareable(object) ||
	    !key_select(&transaction->selector, object->content.vary, &request->fields) ||
	    !identifier_equal(&transaction->selector, &progress->selector) ||
	    !transaction_accepts(transaction, object))
		return false;
	/* A purge that came after this request does not concern it. */
	return transaction->lookup.sequence <= progress->sequence ||
	       object_check_purges(object, transaction->cache->catalog.purges) == PURGE_NONE;
}

bool waiting_for_head(struct cache_transaction *transaction, const struct fill_progress *progress)
{
	if (!waiting_is_for_stranger(transaction, progress))
		return true;

	int64_t patience_ms = credentials_patience_ms(
		progress->credentials, credentials_of(&request_of(transaction)->fields),
		transaction->lookup.object != NULL);

	return wait_until(transaction, progress->asked_ms + patience_ms);
}

static bool is_media(const struct object *object)
{
	struct slice type = http_fields_get(&object->content.fields, HTTP_CONTENT_TYPE);

	for (size_t i = 0; i < ARRAY_LENGTH(media_types); i++)
		if (slice_starts_with(type, media_types[i]))
			return true;
	return false;
}

/* The one range that could be sent before the length is known. Only players want an open one. */
static bool find_growing_range(const struct cache_transaction *transaction,
			       const struct fill_progress *progress, struct range *range)
{
	const struct http_request *request = request_of(transaction);
	const struct object *object = progress->object;

	return object->content.status == 200 && !delivery_must_inflate(object, request) &&
	       range_only_wanted(http_fields_get(&request->fields, HTTP_RANGE), range) &&
	       (range->end != HTTP_LENGTH_UNKNOWN || (is_media(object) && !progress->was_paused)) &&
	       validation_range_applies(&request->fields, &object->content.fields,
					clock_wall_ms() / 1000);
}

/* A range is sent with its length once it has all arrived, unless it is too long to wait for. */
static bool waits_for_range(struct cache_transaction *transaction,
			    const struct fill_progress *progress, struct range range)
{
	bool is_short = range.end - range.start <= FILL_READ_AHEAD_BYTES;
	int64_t grace_ms = is_media(progress->object) ? MEDIA_GROWING_AFTER_MS : GROWING_AFTER_MS;

	fill_skip_to(&transaction->fill, range.start);
	if (progress->paused)
		return progress->received <= range.start;
	return wait_until(transaction, progress->head_ms + grace_ms) ||
	       progress->received < (is_short ? range.end : range.start + 1);
}

bool waiting_for_body(struct cache_transaction *transaction, const struct fill_progress *progress,
		      struct range *growing_range)
{
	const struct http_request *request = request_of(transaction);
	struct slice header = http_fields_get(&request->fields, HTTP_RANGE);
	bool received = progress->state == FILL_RECEIVED;
	struct range range;

	*growing_range = (struct range){ 0 };
	if (progress->state != FILL_STREAMING && !received)
		return false;
	if (progress->compressing && delivery_wants_gzip(request, &transaction->demand))
		return wait_until(transaction,
				  (received ? progress->received_ms : progress->head_ms) +
					  GZIP_WAIT_MS);
	if (received || !header.length || slice_equal(header, SLICE("bytes=0-")) ||
	    progress->object->content.length != HTTP_LENGTH_UNKNOWN)
		return false;
	if (!find_growing_range(transaction, progress, &range))
		return !progress->paused &&
		       wait_until(transaction, progress->head_ms + LENGTH_WAIT_MS);
	*growing_range = range;
	return waits_for_range(transaction, progress, range);
}

uint64_t waiting_length(const struct fill_progress *progress)
{
	uint64_t length = progress->object->content.length;
	bool has_ended = progress->head_ms &&
			 (progress->state == FILL_RECEIVED || progress->state == FILL_SETTLED);

	return length == HTTP_LENGTH_UNKNOWN && has_ended ? progress->received : length;
}

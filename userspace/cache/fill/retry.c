#include "cache/fill/retry.h"

#include "base/metrics.h"
#include "cache/fill/readers.h"
#include "cache/fill/request.h"

/* The pauses double, and add up to 6.3 s for a response that is under way. */
#define FIRST_PAUSE_MS 100
#define RETRIES_UNDER_WAY 6
#define RETRIES_BEFORE_HEAD 2

/* No retry begins this long after the first failure, which matters if each is a timeout. */
#define MAX_FAILING_MS 15000

/* Failures are counted afresh once this much more has arrived. */
#define PROGRESS_BYTES (64 * KIB)

METRIC_COUNTER(retried, "ringside_fill_retries_total", "",
	       "Times that the rest of an object was asked for again after a failure.");

bool retry_is_possible(const struct fill *fill)
{
	const struct object *object = fill->progress.object;

	return object && object->content.flags & OBJECT_REFILLABLE && fill->purpose != FILL_PUSH &&
	       !fill->has_upload && http_request_is(&fill->request, "GET") &&
	       (fill->upstream_group || !fill->upstream || !fill->upstream->is_last);
}

static void count_failure(struct fill_retries *retries, uint64_t position)
{
	if (!retries->failures || position >= retries->failed_at + PROGRESS_BYTES) {
		retries->failures = 0;
		retries->first_failure_ms = loop_now_ms();
		retries->failed_at = position;
	}
	retries->failures++;
}

static bool may_repeat(const struct fill_retries *retries, enum retry_cause cause)
{
	if (cause == RETRY_REFUSAL || loop_now_ms() - retries->first_failure_ms > MAX_FAILING_MS)
		return false;
	if (retries->under_way)
		return retries->failures <= RETRIES_UNDER_WAY;
	/* Silence has been through every origin already. */
	return cause != RETRY_SILENCE && retries->failures <= RETRIES_BEFORE_HEAD;
}

bool retry_plan(struct fill *fill, enum retry_cause cause, int64_t *pause_ms)
{
	struct fill_retries *retries = &fill->retries;

	*pause_ms = 0;
	if (!retry_is_possible(fill) || !readers_remain(fill))
		return false;
	/* What another cache failed to bring, the origin still has. */
	if (fill->upstream_group) {
		fill->upstream_group = NULL;
		request_ask_for_rest(fill);
		return true;
	}
	count_failure(retries, fill->window.end);
	if (may_repeat(retries, cause)) {
		*pause_ms = (int64_t)FIRST_PAUSE_MS << (retries->failures - 1);
		retries->origin_shift++;
		request_ask_for_rest(fill);
	} else if (cause >= RETRY_ERROR && retries->under_way && !fill->ranges_dropped) {
		/* It may be ranges that the origin cannot serve. */
		retries->origin_shift = 0;
		request_drop_ranges(fill);
	} else {
		return false;
	}
	metric_add(&retried, 1);
	return true;
}

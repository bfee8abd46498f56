/* Asks another cache or the origins, and waits for the head of an answer. */
#include "base/clock.h"
#include "cache/fill/private.h"

static void take_failure(struct fill *fill)
{
	struct origin_failure failure = origin_fetch_failure(fill->fetch);

	if (fill->stored && fill->purpose != FILL_CHUNKS)
		object_back_off(fill->stored, 0);
	fill_fail(fill, failure.status, failure.token);
}

/* False if the fill has failed. */
static bool start_fetch(struct fill *fill)
{
	if (fill->upstream_group) {
		fill->fetch = origin_fetch_start(fill->upstream_group, &fill->upstream_request,
						 NULL, &fill->task);
	} else if (fill->upstream && fill->upstream->is_last) {
		fill_fail(fill, 502, "no-copy");
		return false;
	} else {
		fill->fetch =
			origin_fetch_start(fill->zone->origins, &fill->request,
					   fill->has_upload ? &fill->upload : NULL, &fill->task);
	}
	if (fill->fetch)
		return true;
	fill_fail(fill, 503, "out-of-memory");
	return false;
}

/* Only the origin can say that the version whose chunks are wanted has been replaced. */
static bool upstream_has_answered(struct fill *fill, enum origin_event event)
{
	struct http_response *response = origin_fetch_response(fill->fetch);

	return event == ORIGIN_RESPONSE && fill->upstream->accept(response) &&
	       (fill->purpose != FILL_CHUNKS || response->status == 206);
}

void fill_advance_head(struct fill *fill)
{
	enum origin_event event;

	if (!fill->fetch)
		fill->sent_ms = clock_wall_ms();
	if (fill->purpose == FILL_PUSH) {
		fill->body = &fill->upload;
		fill->upload_ended = !fill->has_upload;
		fill_consider_response(fill);
		return;
	}
	if (!fill->fetch && !start_fetch(fill))
		return;
	while ((event = origin_fetch_poll(fill->fetch)) == ORIGIN_INTERIM)
		if (fill->leader)
			fill->leader->inform(fill->leader, origin_fetch_response(fill->fetch));
	if (fill->upstream_group && event != ORIGIN_WAIT && !upstream_has_answered(fill, event)) {
		fill_close_fetch(fill);
		fill->upstream_group = NULL;
		task_schedule(&fill->task);
	} else if (event == ORIGIN_FAILED) {
		take_failure(fill);
	} else if (event == ORIGIN_RESPONSE) {
		fill->response = *origin_fetch_response(fill->fetch);
		fill->body = origin_fetch_body(fill->fetch);
		fill_consider_response(fill);
	}
}

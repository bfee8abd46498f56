#include "cache/fill/ask.h"

#include "base/clock.h"
#include "cache/fill/upload.h"

bool ask_start(struct fill *fill, struct origin_failure *failure)
{
	fill->sent_ms = clock_wall_ms();
	if (fill->purpose == FILL_PUSH)
		return true;
	if (fill->upstream_group) {
		fill->fetch = origin_fetch_start(fill->upstream_group, &fill->upstream_request,
						 NULL, &fill->task);
	} else if (fill->upstream && fill->upstream->is_last) {
		*failure = (struct origin_failure){ 502, "no-copy" };
		return false;
	} else {
		fill->fetch =
			origin_fetch_start(fill->zone->origins, &fill->request,
					   fill->has_upload ? &fill->upload : NULL, &fill->task);
		if (fill->fetch)
			origin_fetch_shift(fill->fetch, fill->retries.origin_shift);
	}
	*failure = FILL_OUT_OF_MEMORY;
	return fill->fetch != NULL;
}

bool ask_was_shifted(const struct fill *fill)
{
	return origin_fetch_is_shifted(fill->fetch);
}

static void take_answer(struct fill *fill, struct http_response *answer, struct body *body)
{
	fill->answer = answer;
	fill->body = body;
	/* Without its tag, a response is validated by its date everywhere: here and by clients. */
	if (fill->zone->validates_by_date && http_request_is_read(&fill->request) &&
	    http_fields_has(&answer->fields, HTTP_LAST_MODIFIED))
		http_fields_remove(&answer->fields, HTTP_ETAG);
}

enum ask_result ask_poll(struct fill *fill, struct origin_failure *failure)
{
	enum origin_event event;

	if (fill->purpose == FILL_PUSH) {
		take_answer(fill, &fill->response, &fill->upload);
		fill->upload_ended = !fill->has_upload;
		return ASK_ANSWERED;
	}
	while ((event = origin_fetch_poll(fill->fetch)) == ORIGIN_INTERIM)
		if (fill->leader && !fill->progress.object)
			fill->leader->inform(fill->leader, origin_fetch_response(fill->fetch));
	if (event == ORIGIN_WAIT)
		return ASK_WAIT;
	if (fill->upstream_group && (event != ORIGIN_RESPONSE ||
				     !fill->upstream->accept(origin_fetch_response(fill->fetch))))
		return ASK_DECLINED;
	if (event == ORIGIN_FAILED) {
		*failure = origin_fetch_failure(fill->fetch);
		if (fill->stored && !fill->progress.object)
			object_back_off(fill->stored, 0);
		return ASK_FAILED;
	}
	take_answer(fill, origin_fetch_response(fill->fetch), origin_fetch_body(fill->fetch));
	return ASK_ANSWERED;
}

void ask_close(struct fill *fill)
{
	upload_detach(fill);
	origin_fetch_close(fill->fetch);
	fill->fetch = NULL;
	fill->answer = NULL;
	fill->body = NULL;
	fill->upload.consumer = NULL;
}

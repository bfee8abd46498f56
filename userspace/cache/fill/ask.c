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
	}
	*failure = FILL_OUT_OF_MEMORY;
	return fill->fetch != NULL;
}

/* Only the origin can say that the version whose chunks are wanted has been replaced. */
static bool upstream_has_answered(struct fill *fill, enum origin_event event)
{
	struct http_response *response = origin_fetch_response(fill->fetch);

	return event == ORIGIN_RESPONSE && fill->upstream->accept(response) &&
	       (fill->purpose != FILL_CHUNKS || response->status == 206);
}

enum ask_result ask_poll(struct fill *fill, struct origin_failure *failure)
{
	enum origin_event event;

	if (fill->purpose == FILL_PUSH) {
		fill->body = &fill->upload;
		fill->upload_ended = !fill->has_upload;
		return ASK_ANSWERED;
	}
	while ((event = origin_fetch_poll(fill->fetch)) == ORIGIN_INTERIM)
		if (fill->leader)
			fill->leader->inform(fill->leader, origin_fetch_response(fill->fetch));
	if (event == ORIGIN_WAIT)
		return ASK_WAIT;
	if (fill->upstream_group && !upstream_has_answered(fill, event)) {
		fill->upstream_group = NULL;
		return ASK_DECLINED;
	}
	if (event == ORIGIN_FAILED) {
		*failure = origin_fetch_failure(fill->fetch);
		if (fill->stored && fill->purpose != FILL_CHUNKS)
			object_back_off(fill->stored, 0);
		return ASK_FAILED;
	}
	fill->response = *origin_fetch_response(fill->fetch);
	fill->body = origin_fetch_body(fill->fetch);
	return ASK_ANSWERED;
}

void ask_close(struct fill *fill)
{
	upload_detach(fill);
	origin_fetch_close(fill->fetch);
	fill->fetch = NULL;
	fill->body = NULL;
	fill->upload.consumer = NULL;
}

#include "cache/fill/upload.h"

static enum body_status upload_peek(struct body *body, size_t limit, struct body_piece *piece)
{
	struct fill *fill = CONTAINER_OF(body, struct fill, upload);

	if (!fill->leader || !fill->has_upload)
		return fill->upload_ended ? BODY_END : BODY_FAILED;
	fill->leader->body->consumer = body->consumer;

	enum body_status status = body_peek(fill->leader->body, limit, piece);

	fill->upload_ended = status == BODY_END;
	return status;
}

static void upload_consume(struct body *body, size_t count)
{
	body_consume(CONTAINER_OF(body, struct fill, upload)->leader->body, count);
}

void upload_init(struct fill *fill)
{
	fill->has_upload = fill->leader && fill->leader->body;
	fill->upload = (struct body){ upload_peek, upload_consume, NULL };
}

void upload_detach(struct fill *fill)
{
	if (fill->has_upload && fill->leader)
		fill->leader->body->consumer = NULL;
}

#include "http/body.h"

#include <unistd.h>

size_t body_copy_piece(struct body *body, const struct body_piece *piece, char *destination)
{
	ssize_t copied = (ssize_t)piece->length;

	if (piece->data)
		memcpy(destination, piece->data, piece->length);
	else
		copied = pread(piece->fd, destination, piece->length, (off_t)piece->offset);

	size_t count = (size_t)MAX(copied, 0);

	body_consume(body, count);
	return count;
}

enum body_status body_read(struct body *body, char *destination, size_t limit, size_t *count)
{
	struct body_piece piece;
	enum body_status status = body_peek(body, limit, &piece);

	*count = 0;
	if (status != BODY_READY)
		return status;
	*count = body_copy_piece(body, &piece, destination);
	return *count ? BODY_READY : BODY_FAILED;
}

static enum body_status memory_peek(struct body *body, size_t limit, struct body_piece *piece)
{
	struct memory_body *memory = CONTAINER_OF(body, struct memory_body, body);

	if (!memory->rest.length)
		return BODY_END;
	*piece = (struct body_piece){ .length = MIN(limit, memory->rest.length),
				      .data = memory->rest.data,
				      .blob = memory->blob };
	return BODY_READY;
}

static void memory_consume(struct body *body, size_t count)
{
	struct memory_body *memory = CONTAINER_OF(body, struct memory_body, body);

	memory->rest = slice_skip(memory->rest, count);
}

struct body *memory_body_init(struct memory_body *memory, struct slice bytes, struct blob *blob)
{
	*memory = (struct memory_body){ { memory_peek, memory_consume, NULL }, bytes, blob };
	return &memory->body;
}

#include "cache/inflate.h"

#include <stdlib.h>
#include <zlib.h>

#define GZIP_WINDOW_BITS (MAX_WBITS + 16)

struct inflater {
	struct body body;
	struct body *source;
	z_stream stream;
	bool between_members; /* a gzip stream may be several, one after another */
	bool output_pending; /* zlib may have more to give without more input */
	bool failed;
	struct slice ready;
	char input[16 * KIB];
	char output[32 * KIB];
};

static enum body_status take_input(struct inflater *inflater)
{
	size_t count;

	inflater->source->consumer = inflater->body.consumer;

	enum body_status status =
		body_read(inflater->source, inflater->input, sizeof(inflater->input), &count);

	inflater->stream.next_in = (Bytef *)inflater->input;
	inflater->stream.avail_in = (uInt)count;
	return status == BODY_END && !inflater->between_members ? BODY_FAILED : status;
}

static bool inflate_some(struct inflater *inflater)
{
	z_stream *stream = &inflater->stream;

	if (inflater->between_members && inflateReset(stream) != Z_OK)
		return false;
	stream->next_out = (Bytef *)inflater->output;
	stream->avail_out = sizeof(inflater->output);

	int result = inflate(stream, Z_NO_FLUSH);

	inflater->ready =
		slice_make(inflater->output, sizeof(inflater->output) - stream->avail_out);
	inflater->between_members = result == Z_STREAM_END;
	inflater->output_pending = !stream->avail_out && result != Z_STREAM_END;
	return result == Z_OK || result == Z_STREAM_END || result == Z_BUF_ERROR;
}

static enum body_status peek(struct body *body, size_t limit, struct body_piece *piece)
{
	struct inflater *inflater = CONTAINER_OF(body, struct inflater, body);

	if (!inflater->ready.length && !inflater->failed) {
		if (!inflater->stream.avail_in && !inflater->output_pending) {
			enum body_status status = take_input(inflater);

			if (status != BODY_READY)
				return status;
		}
		inflater->failed = !inflate_some(inflater);
	}
	if (inflater->failed)
		return BODY_FAILED;
	if (!inflater->ready.length) {
		task_yield(body->consumer);
		return BODY_WAIT;
	}
	*piece = (struct body_piece){ .length = MIN(limit, inflater->ready.length),
				      .data = inflater->ready.data };
	return BODY_READY;
}

static void consume(struct body *body, size_t count)
{
	struct inflater *inflater = CONTAINER_OF(body, struct inflater, body);

	inflater->ready = slice_skip(inflater->ready, count);
}

struct inflater *inflater_create(struct body *source)
{
	struct inflater *inflater = malloc(sizeof(*inflater));

	if (!inflater)
		return NULL;
	memset(inflater, 0, offsetof(struct inflater, input));
	inflater->body = (struct body){ peek, consume, NULL };
	inflater->source = source;
	if (inflateInit2(&inflater->stream, GZIP_WINDOW_BITS) != Z_OK) {
		free(inflater);
		return NULL;
	}
	return inflater;
}

struct body *inflater_body(struct inflater *inflater)
{
	return &inflater->body;
}

void inflater_destroy(struct inflater *inflater)
{
	if (inflater)
		inflateEnd(&inflater->stream);
	free(inflater);
}

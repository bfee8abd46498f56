#include "cache/inflate.h"

#include <stdlib.h>
#include <zlib.h>

#define GZIP_WINDOW_BITS (MAX_WBITS + 16)
#define MAGIC_BYTES 2

/* In z_stream.data_type. */
#define IN_LAST_BLOCK 64
#define BETWEEN_BLOCKS 128

struct inflater {
	struct body body;
	struct body *source;
	z_stream stream;
	bool follows_member; /* a gzip stream may be several, one after another */
	bool in_trailer; /* all of this member's data has come */
	bool in_padding; /* what follows the last member is not gzip */
	bool output_pending; /* zlib may have more to give without more input */
	bool failed;
	struct slice ready;
	char input[16 * KIB];
	char output[32 * KIB];
};

/* Like a browser, this takes an empty body and a missing checksum, but not missing data. */
static bool may_end(const struct inflater *inflater)
{
	return inflater->in_trailer || inflater->in_padding || !inflater->stream.total_in ||
	       (inflater->follows_member && inflater->stream.total_in < MAGIC_BYTES);
}

static enum body_status take_input(struct inflater *inflater)
{
	size_t count;

	inflater->source->consumer = inflater->body.consumer;

	enum body_status status =
		body_read(inflater->source, inflater->input, sizeof(inflater->input), &count);

	inflater->stream.next_in = (Bytef *)inflater->input;
	inflater->stream.avail_in = (uInt)count;
	return status == BODY_END && !may_end(inflater) ? BODY_FAILED : status;
}

/* Stops at each block's end, since only there does zlib tell that it was the last. */
static int inflate_blocks(struct inflater *inflater)
{
	z_stream *stream = &inflater->stream;
	int result;

	do {
		result = inflate(stream, Z_BLOCK);
		inflater->in_trailer |=
			stream->data_type & IN_LAST_BLOCK && stream->data_type & BETWEEN_BLOCKS;
	} while (result == Z_OK && stream->avail_out);
	return result;
}

static bool inflate_some(struct inflater *inflater)
{
	z_stream *stream = &inflater->stream;

	if (inflater->in_padding) {
		stream->avail_in = 0;
		return true;
	}
	stream->next_out = (Bytef *)inflater->output;
	stream->avail_out = sizeof(inflater->output);

	int result = inflate_blocks(inflater);

	inflater->ready =
		slice_make(inflater->output, sizeof(inflater->output) - stream->avail_out);
	inflater->output_pending = !stream->avail_out && result != Z_STREAM_END;
	inflater->in_padding = result == Z_DATA_ERROR && inflater->follows_member &&
			       stream->total_in <= MAGIC_BYTES;
	if (result != Z_STREAM_END)
		return result == Z_OK || result == Z_BUF_ERROR || inflater->in_padding;
	inflater->follows_member = true;
	inflater->in_trailer = false;
	return inflateReset(stream) == Z_OK;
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

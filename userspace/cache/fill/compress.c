#include "cache/fill/compress.h"

#include <stdlib.h>

#define ZLIB_CONST
#include <zlib.h>

#define GZIP_WINDOW_BITS (MAX_WBITS + 16)
#define MEMORY_LEVEL 8

/* It divides every chunk size, so a full step never spans two chunks. */
#define STEP_BYTES (32 * KIB)

/* Fills `step`, unless the stream ends first. */
static int deflate_step(z_stream *stream, const struct window *input, char *step)
{
	int result = Z_OK;

	stream->next_out = (Bytef *)step;
	stream->avail_out = STEP_BYTES;
	while (result == Z_OK && stream->avail_out) {
		bool has_all = stream->total_in + stream->avail_in == input->end;

		if (!stream->avail_in && !has_all) {
			struct blob *blob;
			struct slice bytes =
				window_find(input, stream->total_in, input->end, &blob);

			stream->next_in = (const Bytef *)bytes.data;
			stream->avail_in = (uInt)bytes.length;
			continue;
		}
		result = deflate(stream, has_all ? Z_FINISH : Z_NO_FLUSH);
	}
	return result;
}

static void compress_body(struct offload_job *job)
{
	struct compression *compression = CONTAINER_OF(job, struct compression, job);
	struct window *output = &compression->output;
	uint64_t limit = compression->input->end - compression->input->end / 20;
	z_stream stream = { 0 };
	char step[STEP_BYTES];
	int result = deflateInit2(&stream, Z_DEFAULT_COMPRESSION, Z_DEFLATED, GZIP_WINDOW_BITS,
				  MEMORY_LEVEL, Z_DEFAULT_STRATEGY);

	while (result == Z_OK) {
		result = deflate_step(&stream, compression->input, step);

		struct slice bytes = slice_make(step, STEP_BYTES - stream.avail_out);

		if (stream.total_out > limit ||
		    (bytes.length && !window_append(output, bytes, limit - output->end)))
			result = Z_BUF_ERROR;
	}
	compression->worthwhile = result == Z_STREAM_END;
	deflateEnd(&stream);
}

struct compression *compression_start(struct offload *offload, const struct window *input,
				      struct task *done)
{
	struct compression *compression = calloc(1, sizeof(*compression));

	if (!compression)
		return NULL;
	compression->input = input;
	window_init(&compression->output, input->budget, input->chunk_bytes, 0);
	offload_submit(offload, &compression->job, compress_body, done);
	return compression;
}

void compression_destroy(struct compression *compression)
{
	if (compression)
		window_release(&compression->output);
	free(compression);
}

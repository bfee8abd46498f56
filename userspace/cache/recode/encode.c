#include "cache/recode/encode.h"

#include <brotli/encode.h>
#include <setjmp.h>
#include <stdlib.h>
#include <zstd.h>

#define ZLIB_CONST
#include <zlib.h>

#include "base/list.h"

#define GZIP_WINDOW_BITS (MAX_WBITS + 16)
#define STEP_BYTES (32 * KIB)

/* The best levels manage less than a megabyte a second. */
#define THOROUGH_UP_TO_BYTES MIB
#define BROTLI_THOROUGH 11
#define BROTLI_QUICK 7
#define ZSTD_THOROUGH 19
#define ZSTD_QUICK 12
#define ZSTD_TABLE_BITS 21

/* Browsers refuse a zstd window of over 8 MB (RFC 9659). This is 4 MiB. */
#define MAX_WINDOW_BITS 22
#define MIN_WINDOW_BITS 16

/* Brotli, which needs more than zstd, is held to these. */
#define BASE_MEMORY_BYTES (16 * MIB)
#define MEMORY_PER_PLAIN_BYTE 64
#define MAX_MEMORY_BYTES (48 * MIB)

struct allocation {
	struct list link;
	size_t size;
	_Alignas(max_align_t) char data[];
};

struct encoder {
	struct encoding *encoding;
	size_t plain_bytes;
	bool is_thorough;
	z_stream inflater;
	ZSTD_CCtx *zstd;
	BrotliEncoderState *brotli;

	/* Brotli ends the process if it is refused memory, so its allocator jumps out instead. */
	jmp_buf escape;
	bool is_over_limit;
	struct list allocations;
	size_t spare_bytes;
};

/* As the trailer claims it; inflating checks that. */
static size_t plain_length(struct slice gzip)
{
	uint32_t length = 0;

	if (gzip.length >= sizeof(length))
		memcpy(&length, gzip.data + gzip.length - sizeof(length), sizeof(length));
	return le32toh(length);
}

size_t encode_memory_bytes(struct slice gzip)
{
	return MIN(BASE_MEMORY_BYTES + MEMORY_PER_PLAIN_BYTE * plain_length(gzip),
		   MAX_MEMORY_BYTES);
}

static void *allocate(void *context, size_t size)
{
	struct encoder *encoder = context;
	bool is_allowed = size <= encoder->spare_bytes;
	struct allocation *allocation = is_allowed ? malloc(sizeof(*allocation) + size) : NULL;

	if (!allocation) {
		encoder->is_over_limit = !is_allowed;
		longjmp(encoder->escape, 1);
	}
	allocation->size = size;
	encoder->spare_bytes -= size;
	list_append(&encoder->allocations, &allocation->link);
	return allocation->data;
}

static void deallocate(void *context, void *data)
{
	struct encoder *encoder = context;

	if (!data)
		return;

	struct allocation *allocation = CONTAINER_OF(data, struct allocation, data);

	encoder->spare_bytes += allocation->size;
	list_remove(&allocation->link);
	free(allocation);
}

static bool start_brotli(struct encoder *encoder, unsigned window_bits)
{
	BrotliEncoderState *state = BrotliEncoderCreateInstance(allocate, deallocate, encoder);

	encoder->brotli = state;
	return state &&
	       BrotliEncoderSetParameter(state, BROTLI_PARAM_QUALITY,
					 encoder->is_thorough ? BROTLI_THOROUGH : BROTLI_QUICK) &&
	       BrotliEncoderSetParameter(state, BROTLI_PARAM_LGWIN, window_bits) &&
	       BrotliEncoderSetParameter(state, BROTLI_PARAM_SIZE_HINT,
					 (uint32_t)encoder->plain_bytes);
}

static bool set_zstd(struct encoder *encoder, ZSTD_cParameter name, unsigned value)
{
	return !ZSTD_isError(ZSTD_CCtx_setParameter(encoder->zstd, name, (int)value));
}

static bool start_zstd(struct encoder *encoder, unsigned window_bits)
{
	encoder->zstd = ZSTD_createCCtx();
	return encoder->zstd &&
	       set_zstd(encoder, ZSTD_c_compressionLevel,
			encoder->is_thorough ? ZSTD_THOROUGH : ZSTD_QUICK) &&
	       set_zstd(encoder, ZSTD_c_windowLog, window_bits) &&
	       set_zstd(encoder, ZSTD_c_hashLog, ZSTD_TABLE_BITS) &&
	       set_zstd(encoder, ZSTD_c_chainLog, ZSTD_TABLE_BITS) &&
	       !ZSTD_isError(ZSTD_CCtx_setPledgedSrcSize(encoder->zstd, encoder->plain_bytes));
}

static bool start(struct encoder *encoder)
{
	unsigned bits = MIN_WINDOW_BITS;

	while (bits < MAX_WINDOW_BITS && (size_t)1 << bits < encoder->plain_bytes)
		bits++;
	if (inflateInit2(&encoder->inflater, GZIP_WINDOW_BITS) != Z_OK)
		return false;
	return encoder->encoding->coding == CODING_BROTLI ? start_brotli(encoder, bits)
							  : start_zstd(encoder, bits);
}

/* These two give ENCODE_DONE once they have taken all of `plain`. */
static enum encode_result add_brotli(struct encoder *encoder, struct slice plain, bool is_last)
{
	struct encoding *encoding = encoder->encoding;
	const uint8_t *input = (const uint8_t *)plain.data;
	uint8_t *output = (uint8_t *)encoding->output + encoding->length;
	size_t room = encoding->room_bytes - encoding->length;

	while (plain.length || (is_last && !BrotliEncoderIsFinished(encoder->brotli))) {
		if (!room || !BrotliEncoderCompressStream(
				     encoder->brotli,
				     is_last ? BROTLI_OPERATION_FINISH : BROTLI_OPERATION_PROCESS,
				     &plain.length, &input, &room, &output, NULL))
			return ENCODE_USELESS;
	}
	encoding->length = encoding->room_bytes - room;
	return ENCODE_DONE;
}

static enum encode_result add_zstd(struct encoder *encoder, struct slice plain, bool is_last)
{
	struct encoding *encoding = encoder->encoding;
	ZSTD_inBuffer input = { plain.data, plain.length, 0 };
	ZSTD_outBuffer output = { encoding->output, encoding->room_bytes, encoding->length };
	size_t pending = 1;

	while (input.pos < input.size || (is_last && pending)) {
		if (output.pos == output.size)
			return ENCODE_USELESS;
		pending = ZSTD_compressStream2(encoder->zstd, &output, &input,
					       is_last ? ZSTD_e_end : ZSTD_e_continue);
		if (ZSTD_isError(pending))
			return ENCODE_INTERRUPTED;
	}
	encoding->length = output.pos;
	return ENCODE_DONE;
}

static enum encode_result take_steps(struct encoder *encoder)
{
	z_stream *stream = &encoder->inflater;
	char step[STEP_BYTES];

	while (!atomic_load(&encoder->encoding->cancelled)) {
		stream->next_out = (Bytef *)step;
		stream->avail_out = sizeof(step);

		int inflated = inflate(stream, Z_NO_FLUSH);
		struct slice plain = slice_make(step, sizeof(step) - stream->avail_out);
		bool is_last = inflated == Z_STREAM_END;

		if (inflated == Z_MEM_ERROR)
			break;
		if (stream->total_out > encoder->plain_bytes ||
		    (is_last ? stream->avail_in != 0 : inflated != Z_OK))
			return ENCODE_USELESS;

		enum encode_result result = encoder->brotli ? add_brotli(encoder, plain, is_last)
							    : add_zstd(encoder, plain, is_last);

		if (is_last || result != ENCODE_DONE)
			return result;
	}
	return ENCODE_INTERRUPTED;
}

/* The encoder belongs to the caller, so a jump leaves its members as they were. */
static enum encode_result run(struct encoder *encoder)
{
	if (setjmp(encoder->escape))
		return encoder->is_over_limit ? ENCODE_USELESS : ENCODE_INTERRUPTED;
	return start(encoder) ? take_steps(encoder) : ENCODE_INTERRUPTED;
}

static enum encode_result attempt(struct encoder *encoder, struct encoding *encoding,
				  bool is_thorough)
{
	*encoder = (struct encoder){
		.encoding = encoding,
		.plain_bytes = plain_length(encoding->gzip),
		.is_thorough = is_thorough,
		.inflater = { .next_in = (const Bytef *)encoding->gzip.data,
			      .avail_in = (uInt)encoding->gzip.length },
		.spare_bytes = encode_memory_bytes(encoding->gzip),
	};
	encoding->length = 0;
	list_init(&encoder->allocations);

	enum encode_result result = run(encoder);

	inflateEnd(&encoder->inflater);
	ZSTD_freeCCtx(encoder->zstd);
	list_for_each(link, &encoder->allocations)
		free(CONTAINER_OF(link, struct allocation, link));
	return result;
}

enum encode_result encode(struct encoding *encoding)
{
	size_t plain_bytes = plain_length(encoding->gzip);
	struct encoder encoder;

	if (plain_bytes > ENCODE_MAX_PLAIN_BYTES)
		return ENCODE_USELESS;

	enum encode_result result =
		attempt(&encoder, encoding, plain_bytes <= THOROUGH_UP_TO_BYTES);

	/* What the best level needs depends on the text. */
	return encoder.is_over_limit && encoder.is_thorough ? attempt(&encoder, encoding, false)
							    : result;
}

#include <stdlib.h>
#include <zlib.h>
#include <zstd.h>

#include "cache/recode/encode.h"
#include "support/table.h"

#define BROWSER_WINDOW_BITS 23

static const enum coding codings[] = { CODING_BROTLI, CODING_ZSTD };
static char plain[ENCODE_MAX_PLAIN_BYTES + 1], gzip[2 * MIB], output[2 * MIB];
static int allocations_left = -1;

void *__real_malloc(size_t size);
void *__wrap_malloc(size_t size);

void *__wrap_malloc(size_t size)
{
	return allocations_left >= 0 && !allocations_left-- ? NULL : __real_malloc(size);
}

static struct encoding prepare(enum coding coding, size_t length)
{
	z_stream stream = { .next_in = (Bytef *)plain,
			    .avail_in = (uInt)length,
			    .next_out = (Bytef *)gzip,
			    .avail_out = sizeof(gzip) };

	assert_int_equal(deflateInit2(&stream, 1, Z_DEFLATED, 31, 8, Z_DEFAULT_STRATEGY), Z_OK);
	assert_int_equal(deflate(&stream, Z_FINISH), Z_STREAM_END);
	deflateEnd(&stream);
	return (struct encoding){ .coding = coding,
				  .gzip = slice_make(gzip, stream.total_out),
				  .output = output,
				  .room_bytes = sizeof(output) };
}

static void test_the_largest_body_fits_a_browsers_window(void **state __attribute__((unused)))
{
	struct encoding encoding = prepare(CODING_ZSTD, ENCODE_MAX_PLAIN_BYTES);
	ZSTD_DCtx *decoder = ZSTD_createDCtx();
	char step[64 * KIB];
	size_t total = 0, pending;

	assert_int_equal(encode(&encoding), ENCODE_DONE);
	ZSTD_DCtx_setParameter(decoder, ZSTD_d_windowLogMax, BROWSER_WINDOW_BITS);

	ZSTD_inBuffer input = { output, encoding.length, 0 };

	do {
		ZSTD_outBuffer decoded = { step, sizeof(step), 0 };

		pending = ZSTD_decompressStream(decoder, &decoded, &input);
		assert_false(ZSTD_isError(pending));
		assert_true(decoded.pos && !memcmp(step, plain + total, decoded.pos));
		total += decoded.pos;
	} while (pending);
	assert_int_equal(total, ENCODE_MAX_PLAIN_BYTES);
	ZSTD_freeDCtx(decoder);

	encoding.coding = CODING_BROTLI;
	assert_int_equal(encode(&encoding), ENCODE_DONE);
	encoding = prepare(CODING_ZSTD, ENCODE_MAX_PLAIN_BYTES + 1);
	assert_int_equal(encode(&encoding), ENCODE_USELESS);
}

static void test_only_one_sound_member_that_fits_is_recoded(void **state __attribute__((unused)))
{
	for_each_row(coding, codings) {
		struct encoding encoding = prepare(*coding, 40 * KIB);
		size_t length = encoding.gzip.length;

		assert_int_equal(encode(&encoding), ENCODE_DONE);
		encoding.room_bytes = encoding.length - 1;
		assert_int_equal(encode(&encoding), ENCODE_USELESS);
		encoding.room_bytes = sizeof(output);

		const size_t wrong_lengths[] = { 1, length - 1, length + 1, 2 * length };

		memcpy(gzip + length, gzip, length);
		for_each_row(wrong, wrong_lengths) {
			encoding.gzip.length = *wrong;
			assert_int_equal(encode(&encoding), ENCODE_USELESS);
		}
		encoding.gzip.length = length;
		for (size_t back = 3; back <= 5; back++) {
			gzip[length - back] ^= 0x20;
			assert_int_equal(encode(&encoding), ENCODE_USELESS);
			gzip[length - back] ^= 0x20;
		}
		encoding.cancelled = true;
		assert_int_equal(encode(&encoding), ENCODE_INTERRUPTED);
	}
}

static void test_brotli_survives_any_failed_allocation(void **state __attribute__((unused)))
{
	struct encoding encoding = prepare(CODING_BROTLI, 2 * KIB);
	enum encode_result result;
	int allowed = 0;

	do {
		allocations_left = allowed++;
		result = encode(&encoding);
	} while (result == ENCODE_INTERRUPTED);
	allocations_left = -1;
	assert_int_equal(result, ENCODE_DONE);
	assert_true(allowed > 10);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_the_largest_body_fits_a_browsers_window),
		cmocka_unit_test(test_only_one_sound_member_that_fits_is_recoded),
		cmocka_unit_test(test_brotli_survives_any_failed_allocation),
	};

	for (size_t i = 0; i < sizeof(plain); i++)
		plain[i] = (char)('a' + (i % 251 + i / 4096) % 26);
	return cmocka_run_group_tests(tests, NULL, NULL);
}

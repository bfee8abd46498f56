#include "base/slice.h"

#ifdef __SSE2__
#include <emmintrin.h>
#endif

/* Above this glibc copies with `rep movsb`, which on AMD's processors is slow for cold memory. */
#define COLD_PIECE_BYTES (2 * KIB)

bool slice_equal_nocase(struct slice a, struct slice b)
{
	if (a.length != b.length)
		return false;
	for (size_t i = 0; i < a.length; i++)
		if (ascii_lower(a.data[i]) != ascii_lower(b.data[i]))
			return false;
	return true;
}

char *slice_copy_cold(void *destination, struct slice bytes)
{
	while (bytes.length) {
		size_t length = MIN(bytes.length, COLD_PIECE_BYTES);

		/* Keeps the compiler from knowing the bound, and inlining that very instruction. */
		__asm__("" : "+r"(length));
		destination = mempcpy(destination, bytes.data, length);
		bytes = slice_skip(bytes, length);
	}
	return destination;
}

void slice_copy_for_device(void *destination, struct slice bytes)
{
#ifdef __SSE2__
	/* These stores pass the caches by. The fence that they need outweighs that for a short run.
	 */
	if (bytes.length > COLD_PIECE_BYTES) {
		__m128i *out = destination;

		for (; bytes.length >= sizeof(*out); bytes = slice_skip(bytes, sizeof(*out)))
			_mm_stream_si128(out++, _mm_loadu_si128((const __m128i *)bytes.data));
		_mm_sfence();
		destination = out;
	}
#endif
	slice_copy_cold(destination, bytes);
}

bool slice_ends_with(struct slice text, struct slice suffix)
{
	return text.length >= suffix.length &&
	       slice_equal(slice_skip(text, text.length - suffix.length), suffix);
}

static bool is_blank(char c)
{
	return c == ' ' || c == '\t';
}

struct slice slice_trim(struct slice text)
{
	while (text.length && is_blank(text.data[0]))
		text = slice_skip(text, 1);
	while (text.length && is_blank(text.data[text.length - 1]))
		text.length--;
	return text;
}

struct slice slice_cut(struct slice *rest, char separator)
{
	const char *found = rest->length ? memchr(rest->data, separator, rest->length) : NULL;
	struct slice first = *rest;

	if (found)
		first.length = (size_t)(found - rest->data);
	*rest = slice_skip(*rest, first.length + (found != NULL));
	return first;
}

bool slice_to_u64(struct slice text, uint64_t *value)
{
	uint64_t sum = 0;

	if (!text.length)
		return false;
	for (size_t i = 0; i < text.length; i++) {
		unsigned digit = (unsigned)(unsigned char)text.data[i] - '0';

		if (digit > 9 || __builtin_mul_overflow(sum, 10, &sum) ||
		    __builtin_add_overflow(sum, digit, &sum))
			return false;
	}
	*value = sum;
	return true;
}

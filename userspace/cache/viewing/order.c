#include "cache/viewing/order.h"

#include <ctype.h>
#include <xxhash.h>

/* A word this long behind the counter is taken for a digest of the content. */
#define DIGEST_LENGTH 8

/* A word of letters and then digits, such as "seg12". */
struct counter {
	size_t start, end; /* of the digits */
	int rank; /* 0 if there is none */
};

static size_t skip_while(struct slice text, size_t at, int (*is_kind)(int c))
{
	while (at < text.length && is_kind((unsigned char)text.data[at]))
		at++;
	return at;
}

/* The last one; but after a single letter, as in "seg-12-v1-a1", digits rather name a track. */
static struct counter find_counter(struct slice name)
{
	struct counter best = { 0 };

	for (size_t at = 0; at < name.length;) {
		size_t start = skip_while(name, at, isalpha),
		       end = skip_while(name, start, isdigit);
		size_t word_end = skip_while(name, end, isalnum);
		int rank = start - at == 1 ? 1 : 2;

		if (end > start && end == word_end && rank >= best.rank)
			best = (struct counter){ start, end, rank };
		at = word_end + 1;
	}
	return best;
}

/* Leaves out what is like "mp4" or "ts". */
static struct slice without_extension(struct slice name)
{
	const char *dot = memrchr(name.data, '.', name.length);

	if (!dot || dot + 1 == name.data + name.length || !isalpha((unsigned char)dot[1]))
		return name;
	return slice_make(name.data, (size_t)(dot - name.data));
}

static uint64_t hash_short_words(struct slice text, uint64_t hash)
{
	for (size_t at = 0; at < text.length;) {
		size_t end = skip_while(text, at, isalnum);

		if (end - at < DIGEST_LENGTH)
			hash = XXH3_64bits_withSeed(text.data + at, end - at, hash);
		at = end + 1;
	}
	return hash;
}

struct store_order order_of_url(struct slice url)
{
	struct slice query = url, path = slice_cut(&query, '?');
	const char *slash = memrchr(path.data, '/', path.length);
	struct slice name = slice_skip(path, slash ? (size_t)(slash - path.data) + 1 : 0);
	struct slice numbered = name;
	struct counter counter = find_counter(without_extension(name));
	struct store_order order = { 0 };

	if (!counter.rank) {
		numbered = query;
		counter = find_counter(query);
	}

	const char *stem_end = counter.rank ? numbered.data + counter.start : name.data;

	order.series = XXH3_64bits(url.data, (size_t)(stem_end - url.data));
	if (counter.rank)
		order.series = hash_short_words(slice_skip(numbered, counter.end), order.series);
	for (size_t at = counter.start; at < counter.end; at++)
		order.number = order.number * 10 + (uint64_t)(numbered.data[at] - '0');
	order.series |= (uint64_t)1 << 63;
	return order;
}

/* Part 0 is the head, so the chunk that follows a part has that part's number. */
static struct store_order order_of_part(const struct object_content *content, uint64_t part)
{
	struct store_order order = order_of_url(content->url);
	uint64_t end = part * content->chunk_bytes;
	bool is_known = content->length != HTTP_LENGTH_UNKNOWN;

	memcpy(&order.object, &content->body, sizeof(order.object));
	order.part = part;
	if (is_known && content->length > ORDER_MAX_SEGMENT_BYTES)
		order.series = order.object | (uint64_t)1 << 63;
	if (content->chunk_bytes && end < content->length) {
		order.rest_bytes = is_known ? content->length - end : UINT64_MAX;
		key_for_chunk(&order.next, &content->body, part);
	}
	return order;
}

struct store_order order_of_head(const struct object_content *content)
{
	return content->kind == OBJECT_RESPONSE ? order_of_part(content, 0)
						: (struct store_order){ 0 };
}

struct store_order order_of_chunk(const struct object_content *content, uint64_t index)
{
	return order_of_part(content, index + 1);
}

#include "truth.h"

#include <inttypes.h>

#include "cache/rules/range.h"

#define VERSIONS 10
#define LARGEST_BYTES (2 * MIB + 1000)

/* Pairs of a size, so that a change need not show in the length. */
static const size_t sizes[VERSIONS] = {
	0, 1, 100, 100, 3000, 70000, 300000, 300000, LARGEST_BYTES, LARGEST_BYTES,
};

/* Each version of "/a", and of all other URLs, is another stretch of the same noise. */
static struct slice object_of(const struct http_request *request, unsigned version)
{
	static uint64_t noise[LARGEST_BYTES / 8 + 2 * VERSIONS + 1];

	if (!noise[0])
		for (uint64_t i = 0, state = 1; i < ARRAY_LENGTH(noise); i++)
			noise[i] = state = state * 6364136223846793005 + 1442695040888963407;
	return slice_make(noise + 2 * version + slice_equal(request->target, SLICE("/a")),
			  sizes[version]);
}

static struct slice write_status(const struct http_request *request, struct slice object,
				 bool takes_ranges, struct buffer *out)
{
	struct slice wanted = http_fields_get(&request->fields, HTTP_RANGE);
	struct range_set set;
	enum range_result result =
		takes_ranges ? range_resolve(wanted, object.length, &set) : RANGE_WHOLE;

	if (result == RANGE_UNSATISFIABLE) {
		buffer_printf(out, "HTTP/1.1 416 No\r\nContent-Range: bytes */%zu\r\n",
			      object.length);
		return SLICE("");
	}
	if (result == RANGE_WHOLE || set.count > 1) {
		buffer_append(out, SLICE("HTTP/1.1 200 OK\r\n"));
		return object;
	}
	buffer_printf(out,
		      "HTTP/1.1 206 Part\r\nContent-Range: bytes %" PRIu64 "-%" PRIu64 "/%zu\r\n",
		      set.parts->start, set.parts->end - 1, object.length);
	return slice_make(object.data + set.parts->start, set.parts->end - set.parts->start);
}

void truth_answer(const struct http_request *request, struct slice order, struct buffer *out)
{
	unsigned version = (uint8_t)(fuzz_take_byte(&order) - '0') % VERSIONS;
	uint8_t manner = fuzz_take_byte(&order);
	const char tag[] = { '"', (char)('0' + version), '"', '\0' };
	bool unchanged = fuzz_contains(http_fields_get(&request->fields, HTTP_IF_NONE_MATCH),
				       slice_from_string(tag));
	struct slice body = object_of(request, version);

	order = slice_cut(&order, '\n');
	if (unchanged)
		buffer_append(out, SLICE("HTTP/1.1 304 Same\r\n"));
	else
		body = write_status(request, body, manner != 'w', out);
	buffer_printf(out, "ETag: %s\r\nCache-Control: %.*s\r\n", tag, SLICE_PRINT(order));
	if (unchanged || http_request_is(request, "HEAD")) {
		buffer_printf(out, "Content-Length: %zu\r\n\r\n", body.length);
	} else if (manner == 'c' && body.length) {
		buffer_printf(out, "Transfer-Encoding: chunked\r\n\r\n%zx\r\n", body.length);
		buffer_append(out, body);
		buffer_append(out, SLICE("\r\n0\r\n\r\n"));
	} else {
		buffer_printf(out, "Content-Length: %zu\r\n\r\n", body.length);
		buffer_append(out, body);
	}
}

void truth_check(const struct http_request *request, const struct http_response *response,
		 struct slice body, bool complete)
{
	struct slice tag = http_fields_get(&response->fields, HTTP_ETAG);
	struct slice part = http_fields_get(&response->fields, HTTP_CONTENT_RANGE);
	bool is_plain = slice_equal(request->target, SLICE("/a")) ||
			slice_equal(request->target, SLICE("/b"));

	/* Other targets may be rewritten, and several ranges come with delimiters. */
	if (!http_request_is(request, "GET") || !is_plain ||
	    (response->status != 200 && (response->status != 206 || !part.length)))
		return;
	assert(tag.length == 3 && tag.data[1] >= '0' && tag.data[1] <= '9');

	struct slice expected = object_of(request, (unsigned)(tag.data[1] - '0'));
	struct range range;
	uint64_t length;

	if (response->status == 206) {
		assert(range_parse_content(part, &range, &length));
		assert(length == expected.length || length == HTTP_LENGTH_UNKNOWN);
		range.end = MIN(range.end, expected.length);
		expected = slice_make(expected.data + range.start, range.end - range.start);
	}
	assert(complete ? slice_equal(expected, body) : slice_starts_with(expected, body));
}

#include "cache/partial.h"

#include <inttypes.h>

#include "base/clock.h"
#include "base/random.h"
#include "cache/rules/coding.h"
#include "cache/rules/validation.h"

/* How much is passed over before other requests get a turn. */
#define SKIP_STEP_BYTES (256 * KIB)

/* RFC 8673 suggests this last byte for a range that goes on for as long as its source does. */
#define ENDLESS_LAST_BYTE ((UINT64_C(1) << 53) - 1)

/* Text, a part of the source, text, and so on; the last text follows the last part. */
struct partial_body {
	struct body body;
	struct partial_source source;
	struct range_set set;
	struct slice texts[RANGE_MAX_PARTS + 1];
	size_t current;
	uint64_t position; /* of the source */
};

static void enter_part(struct partial_body *partial, size_t index)
{
	partial->current = index;
	if (index == partial->set.count || !partial->source.seek)
		return;
	partial->source.seek(partial->source.body, partial->set.parts[index]);
	partial->position = partial->set.parts[index].start;
}

static enum body_status peek_source(struct partial_body *partial, uint64_t limit,
				    struct body_piece *piece)
{
	partial->source.body->consumer = partial->body.consumer;

	enum body_status status = body_peek(partial->source.body, limit, piece);

	return status == BODY_END ? BODY_FAILED : status;
}

static enum body_status skip_to(struct partial_body *partial, uint64_t start)
{
	uint64_t stop = MIN(start, partial->position + SKIP_STEP_BYTES);

	while (partial->position < stop) {
		struct body_piece piece;
		enum body_status status = peek_source(partial, stop - partial->position, &piece);

		if (status != BODY_READY)
			return status;
		body_consume(partial->source.body, piece.length);
		partial->position += piece.length;
	}
	if (partial->position >= start)
		return BODY_READY;
	task_yield(partial->body.consumer);
	return BODY_WAIT;
}

static enum body_status peek(struct body *body, size_t limit, struct body_piece *piece)
{
	struct partial_body *partial = CONTAINER_OF(body, struct partial_body, body);
	struct slice text = partial->texts[partial->current];

	if (text.length) {
		*piece =
			(struct body_piece){ .length = MIN(limit, text.length), .data = text.data };
		return BODY_READY;
	}
	if (partial->current == partial->set.count)
		return BODY_END;

	struct range part = partial->set.parts[partial->current];
	enum body_status status = skip_to(partial, part.start);

	if (status != BODY_READY)
		return status;
	return peek_source(partial, MIN(limit, part.end - partial->position), piece);
}

static void consume(struct body *body, size_t count)
{
	struct partial_body *partial = CONTAINER_OF(body, struct partial_body, body);
	struct slice *text = &partial->texts[partial->current];

	if (text->length) {
		*text = slice_skip(*text, count);
		return;
	}
	body_consume(partial->source.body, count);
	partial->position += count;
	if (partial->position == partial->set.parts[partial->current].end)
		enter_part(partial, partial->current + 1);
}

static struct slice format_content_range(struct arena *arena, struct range part, uint64_t length)
{
	return arena_printf(arena, "bytes %" PRIu64 "-%" PRIu64 "/%" PRIu64, part.start,
			    part.end - 1, length);
}

/* multipart/byteranges. The boundary is random, so that no origin can put it in a body. */
static void frame_parts(struct partial_body *partial, struct http_response *response)
{
	struct arena *arena = response->fields.arena;
	struct slice boundary =
		arena_printf(arena, "%016" PRIx64 "%016" PRIx64, random_u64(), random_u64());
	struct slice type = http_fields_get(&response->fields, HTTP_CONTENT_TYPE);
	size_t count = partial->set.count;

	if (type.length)
		type = ARENA_JOIN(arena, SLICE("Content-Type: "), type, SLICE("\r\n"));
	for (size_t i = 0; i < count; i++) {
		struct slice range = format_content_range(arena, partial->set.parts[i],
							  response->content_length);

		partial->texts[i] = ARENA_JOIN(arena, i ? SLICE("\r\n--") : SLICE("--"), boundary,
					       SLICE("\r\n"), type, SLICE("Content-Range: "), range,
					       SLICE("\r\n\r\n"));
	}
	partial->texts[count] = ARENA_JOIN(arena, SLICE("\r\n--"), boundary, SLICE("--\r\n"));
	http_fields_set(&response->fields, HTTP_CONTENT_TYPE,
			ARENA_JOIN(arena, SLICE("multipart/byteranges; boundary="), boundary));
}

static struct body *select_parts(const struct range_set *set, struct http_response *response,
				 struct partial_source source)
{
	struct arena *arena = response->fields.arena;
	struct partial_body *partial = arena_allocate(arena, sizeof(*partial));

	if (!partial)
		return NULL;
	*partial = (struct partial_body){ .body = { peek, consume, NULL },
					  .source = source,
					  .set = *set };
	if (set->count > 1)
		frame_parts(partial, response);
	else
		http_fields_set(
			&response->fields, HTTP_CONTENT_RANGE,
			format_content_range(arena, set->parts[0], response->content_length));
	coding_remove_body_digests(&response->fields);
	response->status = 206;
	response->content_length = partial->texts[set->count].length;
	for (size_t i = 0; i < set->count; i++)
		response->content_length +=
			partial->texts[i].length + set->parts[i].end - set->parts[i].start;
	enter_part(partial, 0);
	return &partial->body;
}

/* It describes no representation, and a cache further on must not keep it as one. */
static void refuse_range(struct http_response *response)
{
	struct http_fields *fields = &response->fields;

	http_fields_init(fields, fields->arena);
	http_fields_add(fields, HTTP_CONTENT_RANGE,
			arena_printf(fields->arena, "bytes */%" PRIu64, response->content_length));
	response->status = 416;
	response->content_length = 0;
}

static void sort_parts(struct range_set *set)
{
	for (size_t i = 1; i < set->count; i++) {
		for (size_t j = i; j && set->parts[j].start < set->parts[j - 1].start; j--) {
			struct range earlier = set->parts[j];

			set->parts[j] = set->parts[j - 1];
			set->parts[j - 1] = earlier;
		}
	}
}

struct body *partial_apply(const struct http_request *request, struct http_response *response,
			   struct partial_source source)
{
	struct range_set set;

	if (!http_fields_has(&request->fields, HTTP_RANGE) || !http_request_is(request, "GET") ||
	    response->status != 200 || response->content_length == HTTP_LENGTH_UNKNOWN ||
	    !range_locate(response, &(struct range){ 0 }, &(uint64_t){ 0 }) ||
	    !validation_range_applies(&request->fields, &response->fields, clock_wall_ms() / 1000))
		return source.body;

	switch (range_resolve(http_fields_get(&request->fields, HTTP_RANGE),
			      response->content_length, &set)) {
	case RANGE_PARTS:
		if (!source.seek)
			sort_parts(&set);
		return select_parts(&set, response, source);
	case RANGE_UNSATISFIABLE:
		refuse_range(response);
		return NULL;
	default:
		return source.body;
	}
}

struct body *partial_apply_growing(struct http_response *response, struct partial_source source,
				   struct range range, bool is_complete)
{
	uint64_t last = range.end == HTTP_LENGTH_UNKNOWN ? ENDLESS_LAST_BYTE : range.end - 1;

	http_fields_set(&response->fields, HTTP_CONTENT_RANGE,
			arena_printf(response->fields.arena, "bytes %" PRIu64 "-%" PRIu64 "/*",
				     range.start, last));
	coding_remove_body_digests(&response->fields);
	response->status = 206;
	if (is_complete)
		response->content_length = range.end - range.start;
	source.seek(source.body, range);
	return source.body;
}

#include "cache/fill/request.h"

#include <inttypes.h>

#include "base/clock.h"
#include "cache/rules/coding.h"
#include "cache/rules/validation.h"

static void drop_conditions(struct http_fields *fields)
{
	http_fields_remove(fields, HTTP_IF_NONE_MATCH);
	http_fields_remove(fields, HTTP_IF_MODIFIED_SINCE);
}

void request_drop_conditions(struct fill *fill)
{
	drop_conditions(&fill->request.fields);
	drop_conditions(&fill->upstream_request.fields);
	fill->conditional = false;
}

/* The cache wants bytes that it can keep, and applies the client's own conditions itself. */
static void ask_for_span(struct fill *fill, struct http_request *outgoing, struct range span)
{
	struct http_fields *fields = &outgoing->fields;

	outgoing->method = SLICE("GET");
	drop_conditions(fields);
	http_fields_remove(fields, HTTP_IF_RANGE);
	http_fields_remove(fields, HTTP_RANGE);
	fill->asked_span = fill->span = span;
	if (!span.end)
		return;

	struct slice last = span.end == HTTP_LENGTH_UNKNOWN
				    ? SLICE("")
				    : arena_decimal(&fill->arena, span.end - 1);

	http_fields_add(fields, HTTP_RANGE,
			arena_printf(&fill->arena, "bytes=%" PRIu64 "-%.*s", span.start,
				     SLICE_PRINT(last)));
}

static void ask_for_chunks(struct fill *fill, struct http_request *outgoing, struct range span)
{
	const struct http_fields *stored = &fill->stored->content.fields;
	struct http_fields *fields = &outgoing->fields;
	struct slice coding = http_fields_get(stored, HTTP_CONTENT_ENCODING);

	ask_for_span(fill, outgoing, span);
	http_fields_set(fields, HTTP_ACCEPT_ENCODING, coding.length ? coding : coding_format(0));
	http_fields_add(fields, HTTP_IF_RANGE,
			validation_strong_validator(stored, clock_wall_ms() / 1000));
}

static void suit_cache(struct fill *fill, struct http_request *outgoing, struct range span)
{
	struct http_fields *fields = &outgoing->fields;

	if (fill->purpose == FILL_CHUNKS) {
		ask_for_chunks(fill, outgoing, span);
		return;
	}
	/* Only codings that variants are told apart by may come back. */
	http_fields_set(fields, HTTP_ACCEPT_ENCODING, coding_format(coding_accepted(fields)));
	if (fill->purpose == FILL_FETCH) {
		ask_for_span(fill, outgoing, span);
		fill->conditional = fill->stored && validation_add_conditions(
							    fields, &fill->stored->content.fields);
	}
}

/* A cache that does not fetch may hold a version older than one that this cache has seen. */
static bool may_ask_upstream(const struct fill_order *order)
{
	const struct cache_upstream *upstream = order->request->upstream;

	if (order->purpose == FILL_CHUNKS)
		return true;
	return order->purpose == FILL_FETCH && !order->out_of_sync &&
	       (upstream->fetches || (!order->stored && !order->lookup->invalidated_us));
}

static void address_upstream(struct fill *fill, const struct fill_order *order)
{
	struct cache_request *request = order->request;
	struct http_request *outgoing = &fill->upstream_request;

	fill->upstream = request->upstream;
	if (!may_ask_upstream(order))
		return;
	*outgoing = fill->request;
	http_fields_init(&outgoing->fields, &fill->arena);
	http_fields_append_all(&outgoing->fields, &fill->client_fields);
	fill->upstream_group = fill->upstream->address(request, outgoing);
	suit_cache(fill, outgoing, order->span);
}

void request_prepare(struct fill *fill, const struct fill_order *order)
{
	struct cache_request *request = order->request;
	struct http_fields *fields = &fill->request.fields;

	http_request_clone(&fill->request, request->request, &fill->arena);
	http_fields_init(&fill->client_fields, &fill->arena);
	http_fields_append_all(&fill->client_fields, fields);
	if (order->purpose == FILL_PUSH) {
		fill->response = *order->pushed;
		http_fields_clone(&fill->response.fields, &order->pushed->fields, &fill->arena);
		return;
	}
	if (request->upstream)
		address_upstream(fill, order);
	request->forward(request, &fill->request);
	if (order->purpose != FILL_PASS)
		suit_cache(fill, &fill->request, order->span);
	if (order->purpose == FILL_CHUNKS)
		fill->progress.object = object_hold(fill->stored);
}

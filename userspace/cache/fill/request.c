#include "cache/fill/request.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/clock.h"
#include "cache/rules/coding.h"
#include "cache/rules/media.h"
#include "cache/rules/validation.h"

/* These two change the request to the origins, and that to another cache if there is one. */
static void remove_field(struct fill *fill, enum http_field_id id)
{
	http_fields_remove(&fill->request.fields, id);
	if (fill->upstream_group)
		http_fields_remove(&fill->upstream_request.fields, id);
}

static void set_field(struct fill *fill, enum http_field_id id, struct slice value)
{
	http_fields_set(&fill->request.fields, id, value);
	if (fill->upstream_group)
		http_fields_set(&fill->upstream_request.fields, id, value);
}

void request_drop_conditions(struct fill *fill)
{
	remove_field(fill, HTTP_IF_NONE_MATCH);
	remove_field(fill, HTTP_IF_MODIFIED_SINCE);
	fill->conditional = false;
}

static bool drop_credential(struct fill *fill, enum http_field_id id)
{
	struct slice sent = http_fields_get(&fill->request.fields, id);

	/* The zone may have put its own in the client's place. */
	if (!sent.length || !slice_equal(sent, http_fields_get(&fill->client_fields, id)) ||
	    http_fields_list_has(&fill->progress.object->content.fields, HTTP_VARY,
				 http_field_name(id)))
		return false;
	http_fields_remove(&fill->request.fields, id);
	return true;
}

bool request_drop_credentials(struct fill *fill)
{
	bool had_cookie = drop_credential(fill, HTTP_COOKIE);

	return drop_credential(fill, HTTP_AUTHORIZATION) || had_cookie;
}

void request_set_span(struct fill *fill, struct range span)
{
	char *text = fill->range_text;
	size_t size = sizeof(fill->range_text);

	fill->asked_span = span;
	if (!span.end) {
		remove_field(fill, HTTP_RANGE);
		remove_field(fill, HTTP_IF_RANGE);
		return;
	}
	if (span.end == HTTP_LENGTH_UNKNOWN)
		snprintf(text, size, "bytes=%" PRIu64 "-", span.start);
	else
		snprintf(text, size, "bytes=%" PRIu64 "-%" PRIu64, span.start, span.end - 1);
	set_field(fill, HTTP_RANGE, slice_from_string(text));
}

void request_drop_ranges(struct fill *fill)
{
	request_set_span(fill, (struct range){ 0 });
	fill->ranges_dropped = true;
}

/* The cache wants bytes that it can keep, and applies the client's own conditions itself. */
static void ask_for_span(struct fill *fill, struct range span)
{
	fill->request.method = fill->upstream_request.method = SLICE("GET");
	request_drop_conditions(fill);
	remove_field(fill, HTTP_IF_RANGE);
	if (span.end &&
	    catalog_parts(&fill->cache->catalog, &fill->url_key) == CATALOG_PARTS_UNSOUND)
		request_drop_ranges(fill);
	else
		request_set_span(fill, span);
}

void request_ask_for_rest(struct fill *fill)
{
	const struct http_fields *stored = &fill->progress.object->content.fields;
	struct slice coding = http_fields_get(stored, HTTP_CONTENT_ENCODING);

	fill->ranges_dropped = false;
	ask_for_span(fill,
		     (struct range){ MAX(fill->span.start, fill->window.end), fill->span.end });
	set_field(fill, HTTP_ACCEPT_ENCODING, coding.length ? coding : coding_format(0));
	if (fill->asked_span.end)
		set_field(fill, HTTP_IF_RANGE,
			  validation_strong_validator(stored, clock_wall_ms() / 1000));
}

static void choose_codings(struct fill *fill, const struct fill_order *order)
{
	const struct http_fields *client = &fill->client_fields;
	unsigned accepted = coding_accepted(&fill->request.fields);

	/* The cache reads manifests to follow live streams, and gzip is all that it can inflate. */
	if (fill->zone->compress &&
	    media_classify(fill->url, &(struct http_fields){ 0 }) == MEDIA_MANIFEST)
		accepted &= CODING_GZIP;
	/* Only codings that variants are told apart by may come back. */
	set_field(fill, HTTP_ACCEPT_ENCODING,
		  order->coding.length ? arena_copy(&fill->arena, order->coding)
				       : coding_format(accepted));
	/* Some origins compress a part after cutting it. One who resumes may need the coding. */
	if (order->span.end && !order->coding.length && fill->zone->compress &&
	    !http_fields_has(client, HTTP_IF_RANGE))
		http_fields_set(&fill->request.fields, HTTP_ACCEPT_ENCODING, coding_format(0));
}

static void ask_for_object(struct fill *fill, struct range span)
{
	ask_for_span(fill, span);
	if (!fill->stored)
		return;
	fill->conditional =
		validation_add_conditions(&fill->request.fields, &fill->stored->content.fields);
	if (fill->upstream_group)
		validation_add_conditions(&fill->upstream_request.fields,
					  &fill->stored->content.fields);
	/* It may be one user's page, which an origin that compares only dates confirms to all. */
	if (!object_is_shareable(fill->stored) &&
	    http_fields_has(&fill->request.fields, HTTP_IF_NONE_MATCH))
		remove_field(fill, HTTP_IF_MODIFIED_SINCE);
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
	fill->span = order->span;
	if (order->purpose == FILL_CHUNKS) {
		fill->progress.object = object_hold(fill->stored);
		request_ask_for_rest(fill);
	} else if (order->purpose != FILL_PASS) {
		choose_codings(fill, order);
	}
	if (order->purpose == FILL_FETCH)
		ask_for_object(fill, order->span);
}

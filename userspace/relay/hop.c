/*
 * A request's way to its first owner, its second, and then this node's own cache. When a body is
 * cut short the same way goes on, with a request for the rest of that version.
 */
#include <inttypes.h>

#include "base/clock.h"
#include "base/metrics.h"
#include "cache/rules/validation.h"
#include "relay/private.h"

METRIC_COUNTER(to_first, "ringside_relay_requests_total", "route=\"first\"", RELAY_ROUTES_HELP);
METRIC_COUNTER(to_second, "ringside_relay_requests_total", "route=\"second\"", RELAY_ROUTES_HELP);
METRIC_COUNTER(resumed, "ringside_relay_resumed_total", "",
	       "Relayed bodies that were cut short and went on from another source.");

static struct relay_request *request_of(struct body *body)
{
	return CONTAINER_OF(body, struct relay_request, body);
}

static struct slice format_rest(const struct relay_request *request)
{
	struct arena *arena = request->local.arena;
	struct slice last = request->rest.end == HTTP_LENGTH_UNKNOWN
				    ? SLICE("")
				    : arena_decimal(arena, request->rest.end - 1);

	return arena_printf(arena, "bytes=%" PRIu64 "-%.*s", request->rest.start,
			    SLICE_PRINT(last));
}

/* False if nothing could prove that other bytes belong with those that were sent. */
static bool ask_for_rest(struct relay_request *request)
{
	const struct http_request *asked = request->order->cache->request;
	struct http_fields *fields = &request->request_for_rest.fields;
	struct slice validator =
		validation_strong_validator(&request->version, clock_wall_ms() / 1000);

	if (!validator.length || request->rest.start >= request->rest.end)
		return false;
	request->request_for_rest = *asked;
	http_fields_init(fields, request->local.arena);
	http_fields_append_all(fields, &asked->fields);
	http_fields_remove(fields, HTTP_IF_NONE_MATCH);
	http_fields_remove(fields, HTTP_IF_MODIFIED_SINCE);
	http_fields_set(fields, HTTP_IF_RANGE, validator);
	http_fields_set(fields, HTTP_RANGE, format_rest(request));
	request->local.request = &request->request_for_rest;
	request->resuming = true;
	request->source = NULL;
	request->step = relay_hop;
	task_schedule(&request->task);
	return true;
}

static enum body_status peek(struct body *body, size_t limit, struct body_piece *piece)
{
	struct relay_request *request = request_of(body);

	if (request->cut)
		return BODY_FAILED;
	if (!request->source)
		return BODY_WAIT;
	request->source->consumer = body->consumer;

	enum body_status status = body_peek(request->source, limit, piece);

	if (status == BODY_FAILED && request->fetch && ask_for_rest(request))
		return BODY_WAIT;
	return status;
}

static void consume(struct body *body, size_t count)
{
	struct relay_request *request = request_of(body);

	body_consume(request->source, count);
	request->rest.start += count;
}

/* Which bytes of how many it has; false unless they are one run. */
static bool locate(const struct http_response *response, struct range *range, uint64_t *length)
{
	if (response->status == 206)
		return range_parse_content(http_fields_get(&response->fields, HTTP_CONTENT_RANGE),
					   range, length);
	*length = response->content_length;
	*range = (struct range){ 0, *length };
	return response->status == 200;
}

static bool is_the_rest(const struct relay_request *request, const struct http_response *response)
{
	struct range range;
	uint64_t length;

	if (!locate(response, &range, &length) || range.start != request->rest.start ||
	    !validation_same_version(&request->version, &response->fields, clock_wall_ms() / 1000))
		return false;
	if (request->length == HTTP_LENGTH_UNKNOWN)
		return range.end == length;
	return length == request->length && range.end == request->rest.end;
}

void relay_resume(struct relay_request *request, const struct http_response *response,
		  struct body *body)
{
	request->step = NULL;
	request->source = body;
	request->cut = !body || !is_the_rest(request, response);
	metric_add(&resumed, !request->cut);
	body_wake(&request->body);
}

static struct body *take_body(struct relay_request *request)
{
	if (request->order->may_splice)
		origin_fetch_splice(request->fetch);
	return origin_fetch_body(request->fetch);
}

static void pass_on(struct relay_request *request, const struct http_response *given,
		    enum cache_outcome outcome)
{
	struct http_response *response = &request->response;

	/* The fetch may be gone before the client is. */
	*response = *given;
	http_fields_clone(&response->fields, &given->fields, request->local.arena);
	http_fields_init(&request->version, request->local.arena);
	if (locate(response, &request->rest, &request->length))
		http_fields_append_all(&request->version, &response->fields);
	request->source = take_body(request);
	request->body = (struct body){ peek, consume, NULL };
	relay_respond(request, response, &request->body, outcome);
}

static void await_response(struct relay_request *request)
{
	struct http_response *response = origin_fetch_response(request->fetch);
	enum cache_outcome outcome;
	enum origin_event event;

	while ((event = origin_fetch_poll(request->fetch)) == ORIGIN_INTERIM)
		request->local.inform(&request->local, response);
	if (event == ORIGIN_WAIT)
		return;
	if (event == ORIGIN_FAILED || !relay_outcome_take(&response->fields, &outcome) ||
	    (request->resuming && !is_the_rest(request, response))) {
		relay_hop(request);
		return;
	}
	request->order->is_from_first_owner = request->owners_tried == 1;
	metric_add(request->owners_tried == 1 ? &to_first : &to_second, 1);
	if (request->resuming)
		relay_resume(request, response, take_body(request));
	else
		pass_on(request, response, outcome);
}

/* False without memory. */
static bool send_to(struct relay_request *request, const struct relay_peer *owner)
{
	const struct cache_request *local = &request->local;
	struct relay_claim claim =
		relay_claim_for(request, local->asker_keeps ? RELAY_TIER : RELAY_RELAY);
	struct http_request outgoing = *local->request;
	bool in_plaintext = request->order->came_in_plaintext && !local->secure && owner->plaintext;

	http_fields_init(&outgoing.fields, local->arena);
	http_fields_append_all(&outgoing.fields, &local->request->fields);
	relay_claim_set(&outgoing.fields, &claim);
	if (local->arena->overflowed)
		return false;
	request->fetch = origin_fetch_start(in_plaintext ? owner->plaintext : owner->secure,
					    &outgoing, NULL, &request->task);
	request->step = await_response;
	return request->fetch;
}

void relay_hop(struct relay_request *request)
{
	struct relay_peer *const owners[] = { request->route.first, request->route.second };

	origin_fetch_close(request->fetch);
	request->fetch = NULL;
	request->order->purge_sequence = purge_log_sequence(request->thread->relay->purges);
	while (request->owners_tried < ARRAY_LENGTH(owners)) {
		struct relay_peer *owner = owners[request->owners_tried++];

		if (relay_peer_is_up(owner) && send_to(request, owner))
			return;
	}
	request->step = NULL;
	relay_fall_back(request);
}

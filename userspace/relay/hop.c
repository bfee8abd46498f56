/*
 * A request's way to its first owner, its second, and then this node's own cache. It passes over a
 * node that fails or cannot reach the origin. When a body is
 * cut short the same way goes on, with a request for the rest of that version. A node that has the
 * file under another validator is asked for the bytes that were sent as well, and the response goes
 * on only if they are the same.
 */
#include <inttypes.h>

#include "base/clock.h"
#include "base/metrics.h"
#include "cache/rules/coding.h"
#include "cache/rules/validation.h"
#include "origin/failure.h"
#include "relay/private.h"

/* A smaller body is all but never cut, and a hit of that size should cost no more. */
#define FINGERPRINT_ABOVE_BYTES (64 * KIB)

/* How much is compared before other requests get a turn. */
#define COMPARE_STEP_BYTES (256 * KIB)

METRIC_COUNTER(to_first, "ringside_relay_requests_total", "route=\"first\"", RELAY_ROUTES_HELP);
METRIC_COUNTER(to_second, "ringside_relay_requests_total", "route=\"second\"", RELAY_ROUTES_HELP);
METRIC_COUNTER(resumed, "ringside_relay_resumed_total", "",
	       "Relayed bodies that were cut short and went on from another source.");

METRIC_COUNTER(detours, "ringside_relay_detours_total", "",
	       "Requests that went on to another node because one could not reach the origin.");

static struct relay_request *request_of(struct body *body)
{
	return CONTAINER_OF(body, struct relay_request, body);
}

static struct slice format_range(const struct relay_request *request, uint64_t start)
{
	struct arena *arena = request->local.arena;
	struct slice last = request->rest.end == HTTP_LENGTH_UNKNOWN
				    ? SLICE("")
				    : arena_decimal(arena, request->rest.end - 1);

	return arena_printf(arena, "bytes=%" PRIu64 "-%.*s", start, SLICE_PRINT(last));
}

/* The client's request without its conditions and ranges, for the next node to be asked. */
static struct http_fields *ask_again(struct relay_request *request)
{
	const struct http_request *asked = request->order->cache->request;
	struct http_fields *fields = &request->request_for_rest.fields;

	request->request_for_rest = *asked;
	http_fields_init(fields, request->local.arena);
	http_fields_for_each(field, &asked->fields)
		if (field->id != HTTP_IF_NONE_MATCH && field->id != HTTP_IF_MODIFIED_SINCE &&
		    field->id != HTTP_IF_RANGE && field->id != HTTP_RANGE)
			http_fields_append(fields, field);
	http_fields_set(fields, HTTP_ACCEPT_ENCODING,
			coding_is_applied(&request->version)
				? http_fields_get(&request->version, HTTP_CONTENT_ENCODING)
				: coding_format(0));
	request->local.request = &request->request_for_rest;
	request->resuming = true;
	request->source = NULL;
	return fields;
}

/* False if no validator could prove that other bytes belong with those that were sent. */
static bool ask_for_rest(struct relay_request *request)
{
	struct slice validator =
		validation_strong_validator(&request->version, clock_wall_ms() / 1000);

	if (!validator.length)
		return false;

	struct http_fields *fields = ask_again(request);

	http_fields_add(fields, HTTP_IF_RANGE, validator);
	http_fields_add(fields, HTTP_RANGE, format_range(request, request->rest.start));
	request->repeated = NULL;
	return true;
}

/* False if the bytes that were sent could prove nothing. */
static bool ask_for_all_again(struct relay_request *request)
{
	if (!request->sent || request->rest.start == request->first_byte)
		return false;
	request->repeated = fingerprint_create(request->local.arena);
	request->repeated_end = request->first_byte;

	struct http_fields *fields = ask_again(request);

	if (request->is_part)
		http_fields_add(fields, HTTP_RANGE, format_range(request, request->first_byte));
	return request->repeated != NULL;
}

static enum body_status change_source(struct relay_request *request)
{
	if (!request->fetch || request->rest.start >= request->rest.end ||
	    !(ask_for_rest(request) || ask_for_all_again(request)))
		return BODY_FAILED;
	request->step = relay_hop;
	task_schedule(&request->task);
	return BODY_WAIT;
}

/* Passes over the bytes that the client has. Sets `cut` unless they are the same. */
static enum body_status compare_sent(struct relay_request *request)
{
	uint64_t stop = MIN(request->rest.start, request->repeated_end + COMPARE_STEP_BYTES);
	char bytes[16 * KIB];

	while (request->repeated_end < stop) {
		size_t count, limit = MIN(sizeof(bytes), stop - request->repeated_end);
		enum body_status status = body_read(request->source, bytes, limit, &count);

		if (status != BODY_READY)
			return status == BODY_END ? BODY_FAILED : status;
		fingerprint_add(request->repeated, slice_make(bytes, count));
		request->repeated_end += count;
	}
	if (stop < request->rest.start) {
		task_yield(request->source->consumer);
		return BODY_WAIT;
	}

	struct identifier sent = fingerprint_value(request->sent);
	struct identifier repeated = fingerprint_value(request->repeated);

	/* What follows may be of another version, for which the first validators do not vouch. */
	http_fields_remove(&request->version, HTTP_ETAG);
	http_fields_remove(&request->version, HTTP_LAST_MODIFIED);
	request->repeated = NULL;
	request->cut = !identifier_equal(&sent, &repeated);
	metric_add(&resumed, !request->cut);
	return request->cut ? BODY_FAILED : BODY_READY;
}

static enum body_status peek(struct body *body, size_t limit, struct body_piece *piece)
{
	struct relay_request *request = request_of(body);

	if (request->cut)
		return BODY_FAILED;
	if (!request->source)
		return BODY_WAIT;
	request->source->consumer = body->consumer;

	enum body_status status = request->repeated ? compare_sent(request) : BODY_READY;

	if (status == BODY_READY)
		status = body_peek(request->source, limit, piece);
	if (status == BODY_READY)
		request->offered = piece->data;
	return status == BODY_FAILED && !request->cut ? change_source(request) : status;
}

static void consume(struct body *body, size_t count)
{
	struct relay_request *request = request_of(body);

	/* Bytes that pass through a pipe or come from a file are never seen. */
	if (!request->offered)
		request->sent = NULL;
	if (request->sent)
		fingerprint_add(request->sent, slice_make(request->offered, count));
	body_consume(request->source, count);
	request->rest.start += count;
}

/* Which bytes of how many it has; false unless they are one run. */
static bool locate(const struct http_response *response, struct range *range, uint64_t *length)
{
	return (response->status == 200 || response->status == 206) &&
	       range_locate(response, range, length);
}

/* Whether the response has what was asked for again, in a body like the one that was cut. */
static bool fits(const struct relay_request *request, const struct http_response *response)
{
	uint64_t start = request->repeated ? request->first_byte : request->rest.start, length;
	struct range range;

	if (!locate(response, &range, &length) || range.start != start ||
	    !validation_same_coding(&request->version, response))
		return false;
	if (request->length == HTTP_LENGTH_UNKNOWN)
		return range.end == MIN(length, request->rest.end);
	return length == request->length && range.end == request->rest.end;
}

static bool is_the_rest(const struct relay_request *request, const struct http_response *response)
{
	if (!fits(request, response))
		return false;
	if (request->repeated)
		return !coding_digests_conflict(&request->version, &response->fields);
	return validation_compare(&request->version, response, clock_wall_ms() / 1000) ==
	       VALIDATION_SAME;
}

/* The node has the file, though not under the validator that it was asked for. */
static bool asks_for_proof(struct relay_request *request, const struct http_response *response)
{
	return !request->repeated && response->status / 100 == 2 && ask_for_all_again(request);
}

static void ask_own_cache_again(struct relay_request *request)
{
	request->step = NULL;
	cache_request_finish(&request->local);
	cache_request_start(request->thread->relay->cache, &request->local);
}

void relay_resume(struct relay_request *request, const struct http_response *response,
		  struct body *body)
{
	bool goes_on = body && is_the_rest(request, response);

	if (!goes_on && asks_for_proof(request, response)) {
		request->step = ask_own_cache_again;
		task_schedule(&request->task);
		return;
	}
	request->step = NULL;
	request->source = body;
	request->cut = !goes_on;
	metric_add(&resumed, goes_on && !request->repeated);
	body_wake(&request->body);
}

static struct body *take_body(struct relay_request *request)
{
	if (request->order->may_splice && !request->repeated)
		origin_fetch_splice(request->fetch);
	return origin_fetch_body(request->fetch);
}

/*
 * What is not stored may be made anew for each request. A client that resumes a download has bytes
 * from before its range, which cannot be compared.
 */
static bool is_worth_fingerprinting(const struct relay_request *request, enum cache_outcome outcome)
{
	return outcome != CACHE_PASS &&
	       request->rest.end - request->rest.start > FINGERPRINT_ABOVE_BYTES &&
	       !(request->first_byte &&
		 http_fields_has(&request->local.request->fields, HTTP_IF_RANGE));
}

static void pass_on(struct relay_request *request, const struct http_response *given,
		    enum cache_outcome outcome)
{
	struct http_response *response = &request->response;

	/* The fetch may be gone before the client is. */
	*response = *given;
	http_fields_clone(&response->fields, &given->fields, request->local.arena);
	http_fields_init(&request->version, request->local.arena);
	if (locate(response, &request->rest, &request->length)) {
		http_fields_append_all(&request->version, &response->fields);
		request->first_byte = request->rest.start;
		request->is_part = response->status == 206;
		if (is_worth_fingerprinting(request, outcome))
			request->sent = fingerprint_create(request->local.arena);
	}
	request->source = take_body(request);
	request->body = (struct body){ peek, consume, NULL };
	relay_respond(request, response, &request->body, outcome);
}

/* After any other failure the origin may have the request already, and would fail all nodes alike.
 */
static bool means_unreachable(struct slice token)
{
	for (enum origin_fault fault = ORIGIN_FAULT_NONE + 1; fault <= ORIGIN_FAULT_CERTIFICATE;
	     fault++)
		if (slice_equal(token, slice_from_string(origin_fault_describe(fault).token)))
			return true;
	return slice_equal(token,
			   slice_from_string(origin_fault_describe(ORIGIN_FAULT_DEAD).token));
}

/* A cache's own error has one Cache-Status, in every release, which ends with the cause. */
bool relay_calls_for_detour(const struct http_response *response, enum cache_outcome outcome)
{
	if (outcome != CACHE_ERROR)
		return false;

	struct slice status = http_fields_get(&response->fields, HTTP_CACHE_STATUS), token = status;

	while (status.length)
		token = slice_cut(&status, '=');
	if (!means_unreachable(token))
		return false;
	metric_add(&detours, 1);
	return true;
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
	    relay_calls_for_detour(response, outcome)) {
		relay_hop(request);
		return;
	}
	if (request->resuming && !is_the_rest(request, response)) {
		/* The same owner is then asked once more. */
		request->owners_tried -= asks_for_proof(request, response);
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

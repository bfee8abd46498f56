/*
 * POST /v1/warm: fetches one URL through the cache. For a playlist the answer lists what it refers
 * to, so the caller sets the pace and no call runs for longer than one object takes.
 */
#include "cache/part/part.h"
#include "cache/part/playlist.h"
#include "control/input.h"
#include "control/target.h"
#include "http/url.h"

#define MAX_PLAYLIST_BYTES (4 * MIB)
#define MAX_REFERENCE_BYTES (16 * MIB)
#define TURN_BYTES (4 * MIB)
#define READ_BYTES (64 * KIB)

struct warming {
	struct control_target target;
	struct task pump;
	struct body *body;
	unsigned status;
	struct slice cache_status;
	uint64_t body_bytes;
	struct buffer start; /* of the body; all of it, for a playlist */
};

static bool is_cached(const struct warming *warming)
{
	enum cache_outcome outcome = warming->target.request.cache.outcome;

	return outcome != CACHE_PASS && outcome != CACHE_ERROR;
}

static bool is_playlist(const struct warming *warming)
{
	return warming->status == 200 && playlist_is_recognised(buffer_slice(&warming->start));
}

/* One that is no http or https URL is given as written, and fails when the caller warms it. */
static json_t *resolve_reference(const struct http_url *base, struct slice reference)
{
	struct http_url url;
	struct arena arena;

	arena_init(&arena, HTTP_ARENA_BYTES);
	if (http_url_resolve(&url, base, reference, &arena))
		reference = ARENA_JOIN(&arena, url.secure ? SLICE("https://") : SLICE("http://"),
				       url.authority, url.target);

	json_t *text = control_json_text(reference);

	arena_release(&arena);
	return text;
}

static bool list_references(struct warming *warming, json_t *references)
{
	struct control_target *target = &warming->target;
	struct slice rest = buffer_slice(&warming->start), reference, previous = { 0 };
	struct http_url base;
	size_t total_bytes = 0;

	if (!http_url_parse(&base, target->url, &target->request.arena))
		return control_fail_memory(target->call);
	for (; playlist_next(&rest, &reference); previous = reference) {
		if (slice_equal(reference, previous))
			continue; /* byte ranges of one file */

		json_t *url = resolve_reference(&base, reference);

		total_bytes += json_string_length(url);
		if (json_array_append_new(references, url) != 0)
			return control_fail_memory(target->call);
		if (total_bytes > MAX_REFERENCE_BYTES)
			return control_fail(target->call, CONTROL_REJECTED,
					    "the playlist has over %d MiB of URLs",
					    (int)(MAX_REFERENCE_BYTES / MIB));
	}
	return true;
}

static void answer(struct warming *warming)
{
	const struct control_target *target = &warming->target;
	json_t *references = is_playlist(warming) ? json_array() : json_null();

	if (json_is_array(references) && !list_references(warming, references)) {
		json_decref(references);
		return;
	}
	control_reply(target->call, 200,
		      json_pack("{so so si ss sb so sI so}", "url", control_json_text(target->url),
				"zone", control_json_text(target->request.runtime->cache.name),
				"status", (int)warming->status, "outcome",
				traffic_outcome_name(target->request.cache.outcome), "cached",
				is_cached(warming), "cache_status",
				control_json_text(warming->cache_status), "bytes",
				(json_int_t)warming->body_bytes, "references", references));
}

static enum body_status take_piece(struct warming *warming)
{
	struct body_piece piece = { 0 };
	enum body_status status;

	if (warming->body_bytes < PLAYLIST_SIGNATURE_BYTES || is_playlist(warming)) {
		char *room = buffer_reserve(&warming->start, READ_BYTES);

		if (!room)
			return BODY_FAILED;
		status = body_read(warming->body, room, READ_BYTES, &piece.length);
		buffer_commit(&warming->start, piece.length);
	} else if (is_cached(warming)) {
		status = body_peek(warming->body, TURN_BYTES, &piece);
		if (status == BODY_READY)
			body_consume(warming->body, piece.length);
	} else {
		return BODY_END; /* nothing would keep the rest, and it may never end */
	}
	if (status == BODY_READY)
		warming->body_bytes += piece.length;
	return status;
}

static void pump(struct task *task)
{
	struct warming *warming = CONTAINER_OF(task, struct warming, pump);
	struct control_call *call = warming->target.call;
	uint64_t turn_end = warming->body_bytes + TURN_BYTES;
	enum body_status status = warming->body ? BODY_READY : BODY_END;

	if (call->concluded)
		return;
	while (status == BODY_READY && warming->body_bytes < turn_end)
		status = take_piece(warming);
	if (buffer_length(&warming->start) > MAX_PLAYLIST_BYTES)
		control_reply_fault(call, CONTROL_REJECTED, "the playlist is over %d MiB",
				    (int)(MAX_PLAYLIST_BYTES / MIB));
	else if (status == BODY_READY)
		task_yield(task);
	else if (status == BODY_END)
		answer(warming);
	else if (status == BODY_FAILED)
		control_reply_fault(call, CONTROL_FAILED, "the body was cut short");
}

static void responded(struct cache_request *request, struct http_response *response,
		      struct body *body)
{
	struct warming *warming = CONTAINER_OF(request, struct warming, target.request.cache);

	/* An upstream cache's line may come first. */
	http_fields_for_each(field, &response->fields)
		if (field->id == HTTP_CACHE_STATUS)
			warming->cache_status = field->value;
	warming->status = response->status;
	warming->body = body;
	if (body)
		body->consumer = &warming->pump;
	task_schedule(&warming->pump);
}

static void release(void *state)
{
	struct warming *warming = state;

	if (warming->body)
		warming->body->consumer = NULL;
	control_target_release(&warming->target);
	task_cancel(&warming->pump);
	buffer_release(&warming->start);
}

void control_warm(struct control_call *call)
{
	struct warming *warming = control_call_keep(call, sizeof(*warming), release);

	if (!warming)
		return;

	struct internal_request *request = &warming->target.request;

	task_init(&warming->pump, pump);
	if (!control_target_init(&warming->target, call) ||
	    !control_take_headers(call, &request->request.fields))
		return;
	if (!control_target_route(&warming->target, true))
		return;
	request->cache.respond = responded;
	internal_request_start(request);
}

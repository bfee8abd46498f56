/*
 * POST /v1/warm: fetches one URL through the cache. For a manifest the answer lists what it refers
 * to, so the caller sets the pace and no call runs for longer than one object takes.
 */
#include "base/clock.h"
#include "cache/manifest/manifest.h"
#include "cache/part/part.h"
#include "control/input.h"
#include "control/target.h"

#define TURN_BYTES (4 * MIB)
#define READ_BYTES (64 * KIB)

struct warming {
	struct control_target target;
	struct task pump;
	struct body *body;
	unsigned status;
	struct slice cache_status;
	uint64_t body_bytes;
	struct buffer start; /* of the body; all of it, for a manifest */
	struct manifest_reader reader;
	json_t *references;
};

static bool is_cached(const struct warming *warming)
{
	enum cache_outcome outcome = warming->target.request.cache.outcome;

	return outcome != CACHE_PASS && outcome != CACHE_ERROR;
}

/* By its Cache-Status, which is all that comes from another node's cache. */
static bool has_lifetime(const struct warming *warming)
{
	uint64_t ttl_s;

	for (struct slice rest = warming->cache_status; rest.length;) {
		struct slice value = slice_trim(slice_cut(&rest, ';'));

		if (slice_equal(slice_cut(&value, '='), SLICE("ttl")) &&
		    slice_to_u64(value, &ttl_s) && ttl_s)
			return true;
	}
	return warming->target.request.cache.outcome == CACHE_STALE;
}

static enum manifest_format format_of(const struct warming *warming)
{
	return warming->status == 200 ? manifest_recognise(buffer_slice(&warming->start))
				      : MANIFEST_NONE;
}

static bool add_reference(struct manifest_reader *reader,
			  const struct manifest_reference *reference)
{
	struct warming *warming = CONTAINER_OF(reader, struct warming, reader);

	return json_array_append_new(warming->references, control_json_text(reference->url)) == 0 ||
	       error_set(reader->error, "out of memory");
}

/* One that is no http or https URL is given as written, and fails when the caller warms it. */
static bool list_references(struct warming *warming, json_t *references)
{
	struct control_target *target = &warming->target;
	struct manifest_reader *reader = &warming->reader;
	struct error error;

	*reader = (struct manifest_reader){ .now_ms = clock_wall_ms(),
					    .error = &error,
					    .visit = add_reference };
	warming->references = references;
	if (!http_url_parse(&reader->url, target->url, &target->request.arena))
		return control_fail_memory(target->call);
	return manifest_read(reader, buffer_slice(&warming->start)) ||
	       control_fail(target->call, CONTROL_REJECTED, "%s", error.text);
}

static void answer(struct warming *warming)
{
	const struct control_target *target = &warming->target;
	json_t *references = format_of(warming) > MANIFEST_UNDECIDED ? json_array() : json_null();

	if (json_is_array(references) && !list_references(warming, references)) {
		json_decref(references);
		return;
	}
	control_reply(target->call, 200,
		      json_pack("{so so si ss sb sb so sI so}", "url",
				control_json_text(target->url), "zone",
				control_json_text(target->request.runtime->cache.name), "status",
				(int)warming->status, "outcome",
				traffic_outcome_name(target->request.cache.outcome), "cached",
				is_cached(warming), "has_lifetime", has_lifetime(warming),
				"cache_status", control_json_text(warming->cache_status), "bytes",
				(json_int_t)warming->body_bytes, "references", references));
}

static enum body_status take_piece(struct warming *warming)
{
	struct body_piece piece = { 0 };
	enum body_status status;

	if (format_of(warming) != MANIFEST_NONE) {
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
	if (buffer_length(&warming->start) > MANIFEST_MAX_BYTES)
		control_reply_fault(call, CONTROL_REJECTED, "the playlist is over %d MiB",
				    (int)(MANIFEST_MAX_BYTES / MIB));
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

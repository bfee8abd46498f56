#include "control/input.h"

#include <ctype.h>

#include "zone/path.h"

#define READ_BYTES (16 * KIB)

bool control_check_names(struct control_call *call, json_t *object, const char *names)
{
	const char *name;
	json_t *value;

	json_object_foreach(object, name, value) {
		struct slice rest = slice_from_string(names);
		bool known = false;

		while (rest.length && !known)
			known = slice_equal(slice_cut(&rest, ' '), slice_from_string(name));
		if (!known)
			return control_fail(call, CONTROL_BAD_REQUEST,
					    "unknown parameter \"%s\"; those allowed here: %s",
					    name, *names ? names : "none");
	}
	return true;
}

bool control_take_text(struct control_call *call, const json_t *object, const char *name,
		       struct slice *text)
{
	const json_t *value = json_object_get(object, name);

	*text = control_json_slice(value);
	return text->length ||
	       control_fail(call, CONTROL_BAD_REQUEST, "\"%s\" %s", name,
			    value ? "must be one string, and not empty" : "is missing");
}

static bool is_valid_field(struct slice name, struct slice value)
{
	for (size_t i = 0; i < name.length; i++)
		if (!isalnum((unsigned char)name.data[i]) &&
		    !strchr("!#$%&'*+-.^_`|~", name.data[i]))
			return false;
	for (size_t i = 0; i < value.length; i++)
		if (iscntrl((unsigned char)value.data[i]) && value.data[i] != '\t')
			return false;
	return name.length > 0;
}

static bool take_header(struct control_call *call, struct slice line, struct http_fields *fields)
{
	struct slice value = line;
	struct slice name = slice_cut(&value, ':');

	if (name.length == line.length || !is_valid_field(name, value))
		return control_fail(call, CONTROL_BAD_REQUEST,
				    "a header must be a string like \"Name: value\", on one line");
	http_fields_add_named(fields, name, slice_trim(value));
	return true;
}

bool control_take_headers(struct control_call *call, struct http_fields *fields)
{
	const json_t *given = json_object_get(call->input, "header");
	size_t count = json_is_array(given) ? json_array_size(given) : given != NULL;
	size_t total_bytes = 0;

	for (size_t i = 0; i < count; i++) {
		struct slice line = control_json_slice(json_array_get(given, i) ?: given);

		total_bytes += line.length;
		if (i == HTTP_MAX_FIELDS / 2 || total_bytes > HTTP_MAX_HEAD_BYTES / 2)
			return control_fail(
				call, CONTROL_TOO_LARGE, "at most %d headers, and %d KiB of them",
				HTTP_MAX_FIELDS / 2, (int)(HTTP_MAX_HEAD_BYTES / 2 / KIB));
		if (!take_header(call, line, fields))
			return false;
	}
	/* Framing is the protocol's business, and a message's fields never hold it. */
	http_fields_remove_hop_by_hop(fields);
	http_fields_remove(fields, HTTP_HOST);
	http_fields_remove(fields, HTTP_CONTENT_LENGTH);
	http_fields_remove(fields, HTTP_EXPECT);
	return !fields->arena->overflowed || control_fail_memory(call);
}

/* One form-encoded word as a JSON string; NULL if it has a NUL or is not UTF-8. */
static json_t *decode_word(struct slice word, struct arena *arena)
{
	char *spaced = arena_allocate(arena, word.length + 1);

	if (!spaced)
		return NULL;
	for (size_t i = 0; i < word.length; i++)
		spaced[i] = word.data[i] == '+' ? ' ' : word.data[i];
	word = path_decode(slice_make(spaced, word.length), arena);
	if (arena->overflowed || (word.length && memchr(word.data, 0, word.length)))
		return NULL;
	return json_stringn(word.data ?: "", word.length);
}

/* A name that repeats makes a list. */
static bool add_parameter(json_t *input, const char *name, json_t *value)
{
	json_t *earlier = json_object_get(input, name);

	if (json_is_array(earlier))
		return json_array_append(earlier, value) == 0;
	if (earlier)
		return json_object_set_new(input, name, json_pack("[OO]", earlier, value)) == 0;
	return json_object_set(input, name, value) == 0;
}

static bool parse_query(struct control_call *call)
{
	struct slice rest = call->exchange->request.target;
	bool valid = true;

	slice_cut(&rest, '?');
	while (valid && rest.length) {
		struct slice word = slice_cut(&rest, '&');

		if (!word.length)
			continue;

		json_t *name = decode_word(slice_cut(&word, '='), &call->exchange->arena);
		json_t *value = decode_word(word, &call->exchange->arena);

		valid = name && value && add_parameter(call->input, json_string_value(name), value);
		json_decref(name);
		json_decref(value);
	}
	return valid ||
	       control_fail(call, CONTROL_BAD_REQUEST, "the query is not percent-encoded UTF-8");
}

static bool parse_body(struct control_call *call)
{
	struct slice text = buffer_slice(&call->content);
	json_error_t error;

	call->input = text.length
			      ? json_loadb(text.data, text.length, JSON_REJECT_DUPLICATES, &error)
			      : json_object();
	if (!call->input && text.length)
		return control_fail(call, CONTROL_BAD_REQUEST,
				    "the body is not JSON: line %d, column %d: %s", error.line,
				    error.column, error.text);
	return json_is_object(call->input) ||
	       control_fail(call, CONTROL_BAD_REQUEST, "the body must be a JSON object");
}

static void run_route(struct control_call *call)
{
	if (parse_body(call) && parse_query(call) &&
	    control_check_names(call, call->input, call->route->parameters))
		call->route->run(call);
}

static void read_body(struct task *task)
{
	struct control_call *call = CONTAINER_OF(task, struct control_call, task);
	struct body *body = call->exchange->request_body;
	uint64_t declared = call->exchange->request.content_length;
	bool too_large = declared != HTTP_LENGTH_UNKNOWN && declared > CONTROL_MAX_INPUT_BYTES;
	enum body_status status = BODY_READY;

	body->consumer = task;
	while (status == BODY_READY && !too_large) {
		char *room = buffer_reserve(&call->content, READ_BYTES);
		size_t count = 0;

		status = room ? body_read(body, room, READ_BYTES, &count) : BODY_FAILED;
		buffer_commit(&call->content, count);
		too_large = buffer_length(&call->content) > CONTROL_MAX_INPUT_BYTES;
	}
	if (status == BODY_WAIT)
		return;
	body->consumer = NULL;
	task_cancel(task);
	if (too_large)
		control_reply_fault(call, CONTROL_TOO_LARGE, "the body is over %d KiB",
				    (int)(CONTROL_MAX_INPUT_BYTES / KIB));
	else if (call->content.failed)
		control_reply_fault(call, CONTROL_FAILED, "out of memory");
	else if (status == BODY_FAILED)
		control_reply_fault(call, CONTROL_BAD_REQUEST, "the body could not be read");
	else
		run_route(call);
}

void control_read_input(struct control_call *call)
{
	if (!call->exchange->request.content_length || call->route->flags & CONTROL_STREAMS) {
		run_route(call);
		return;
	}
	task_init(&call->task, read_body);
	read_body(&call->task);
}

/*
 * A head is parsed for its content only once it is whole, from a copy in the arena, so each name
 * and value comes in one piece. Until then llhttp sees a request's bytes as they arrive, only so
 * that garbage is refused at once.
 */
#include "http/http1/parser.h"

#include "http/http1/tidy.h"
#include "http/url.h"

#define CRLF SLICE("\r\n")

/* Room for the longest method and the version beside a target of the greatest size. */
#define MAX_REQUEST_LINE_BYTES (HTTP_MAX_TARGET_BYTES + 32)

#define X(name, status, token, text) \
	const struct http1_fault HTTP1_FAULT_##name = { status, token, text };
HTTP1_FAULTS(X)
#undef X

/* Methods of purge plugins that llhttp lacks, each with one of its own that is as long. */
static const struct extra_method {
	const char *name;
	struct slice start; /* of the request line */
	const char *stand_in;
} extra_methods[] = {
	{ "BAN", SLICE_INIT("BAN "), "PUT " },
	{ "URLPURGE", SLICE_INIT("URLPURGE "), "PROPFIND " },
};

#define MAX_EXTRA_METHOD_BYTES sizeof("URLPURGE")

struct head {
	struct slice text, target;
	struct http_fields *fields;
	bool overfull;
};

static enum http1_result refuse(struct http1_parser *parser, const struct http1_fault *fault)
{
	parser->fault = fault;
	return HTTP1_FAILED;
}

static int on_target(llhttp_t *llhttp, const char *text, size_t length)
{
	struct head *head = llhttp->data;

	if (head)
		head->target = slice_make(text, length);
	return 0;
}

static int on_name(llhttp_t *llhttp, const char *text, size_t length)
{
	struct head *head = llhttp->data;

	if (!head)
		return 0;
	if (!length)
		return HPE_USER;
	head->overfull = head->fields->count == HTTP_MAX_FIELDS;
	http_fields_add_named(head->fields, slice_make(text, length), SLICE(""));
	return head->overfull || head->fields->arena->overflowed ? HPE_USER : 0;
}

static int on_value(llhttp_t *llhttp, const char *text, size_t length)
{
	struct head *head = llhttp->data;

	if (head && head->fields->count)
		head->fields->items[head->fields->count - 1].value =
			slice_trim(slice_make(text, length));
	return 0;
}

static int on_boundary(llhttp_t *llhttp)
{
	CONTAINER_OF(llhttp, struct http1_parser, llhttp)->at_boundary = true;
	return 0;
}

static const llhttp_settings_t callbacks = {
	.on_url = on_target,
	.on_header_field = on_name,
	.on_header_value = on_value,
	.on_headers_complete = on_boundary,
	.on_chunk_header = on_boundary,
	.on_message_complete = on_boundary,
};

static llhttp_errno_t execute(struct http1_parser *parser, struct slice text)
{
	parser->at_boundary = false;
	return llhttp_execute(&parser->llhttp, text.data, text.length);
}

/* Tells a method that we lack from bytes that are no request at all. */
static bool starts_like_a_method(struct slice text)
{
	size_t length = 0;

	while (length < text.length &&
	       ((text.data[length] >= 'A' && text.data[length] <= 'Z') || text.data[length] == '-'))
		length++;
	return length && (length == text.length || text.data[length] == ' ');
}

static const struct http1_fault *explain(llhttp_errno_t code, struct slice head)
{
	switch (code) {
	case HPE_INVALID_METHOD:
		return starts_like_a_method(head) ? &HTTP1_FAULT_METHOD : &HTTP1_FAULT_MALFORMED;
	case HPE_INVALID_URL:
		return &HTTP1_FAULT_TARGET;
	case HPE_INVALID_VERSION:
		return &HTTP1_FAULT_VERSION;
	case HPE_UNEXPECTED_CONTENT_LENGTH:
	case HPE_INVALID_CONTENT_LENGTH:
	case HPE_INVALID_TRANSFER_ENCODING:
		return &HTTP1_FAULT_FRAMING;
	default:
		return &HTTP1_FAULT_MALFORMED;
	}
}

/*
 * Finds the end of the line at the front of `text`, whose first `checked` bytes were seen before.
 * llhttp 8 takes a bare CR or LF for a line end and unfolds lines, where the next hop may not.
 * Unless `strict`, only the bare CR is refused.
 */
static enum http1_result find_line(struct slice text, size_t checked, bool strict, size_t *length)
{
	if (!text.length)
		return HTTP1_MORE;

	struct slice rest = slice_skip(text, checked - !!checked);
	const char *feed = memchr(rest.data, '\n', rest.length);
	const char *end = feed ? feed : rest.data + rest.length;
	const char *carriage = memchr(rest.data, '\r', (size_t)(end - rest.data));

	if ((strict && (text.data[0] == ' ' || text.data[0] == '\t' || (feed && !carriage))) ||
	    (carriage && carriage + 1 != end))
		return HTTP1_FAILED;
	*length = (size_t)(end - text.data) + 1;
	return feed ? HTTP1_DONE : HTTP1_MORE;
}

/* Moves `scanned_bytes` to the end of the head, or of the input if the head goes on. */
static enum http1_result scan_head(struct http1_parser *parser, struct slice input, bool request)
{
	struct slice allowed = slice_make(input.data, MIN(input.length, HTTP_MAX_HEAD_BYTES));
	enum http1_result result;
	size_t length = 0;
	bool ends_head;

	do {
		struct slice rest = slice_skip(allowed, parser->line_start);

		result = find_line(rest, parser->scanned_bytes - parser->line_start, request,
				   &length);
		if (result == HTTP1_FAILED)
			return refuse(parser, &HTTP1_FAULT_LINE_END);
		if (request && !parser->line_start && length > MAX_REQUEST_LINE_BYTES)
			return refuse(parser, &HTTP1_FAULT_TARGET_SIZE);
		ends_head = result == HTTP1_DONE && (rest.data[0] == '\r' || rest.data[0] == '\n');
		if (ends_head && !request && parser->line_start == parser->skipped_bytes) {
			parser->skipped_bytes += length;
			ends_head = false;
		}
		if (result == HTTP1_DONE)
			parser->scanned_bytes = parser->line_start += length;
	} while (result == HTTP1_DONE && !ends_head);
	if (result == HTTP1_DONE)
		return HTTP1_DONE;
	parser->scanned_bytes = allowed.length;
	return allowed.length < HTTP_MAX_HEAD_BYTES ? HTTP1_MORE
						    : refuse(parser, &HTTP1_FAULT_HEAD_SIZE);
}

static const struct http1_fault *parse_whole_head(struct http1_parser *parser, llhttp_type_t type,
						  struct head *head)
{
	llhttp_t *llhttp = &parser->llhttp;

	llhttp_init(llhttp, type, &callbacks);
	llhttp->data = head;

	llhttp_errno_t code = execute(parser, head->text);

	llhttp->data = NULL;
	if (head->fields->arena->overflowed)
		return &HTTP1_FAULT_MEMORY;
	if (head->overfull)
		return &HTTP1_FAULT_HEAD_SIZE;
	if (code != HPE_OK && code != HPE_PAUSED_UPGRADE)
		return explain(code, head->text);
	if (llhttp->http_major > 1)
		return &HTTP1_FAULT_VERSION;
	return parser->at_boundary && llhttp->http_major ? NULL : &HTTP1_FAULT_MALFORMED;
}

/* The one that `input` starts with, or may yet turn out to; or NULL. */
static const struct extra_method *find_extra_method(struct slice input)
{
	for (size_t i = 0; input.length && i < ARRAY_LENGTH(extra_methods); i++) {
		struct slice start = extra_methods[i].start;

		if (input.data[0] == start.data[0] &&
		    memcmp(input.data, start.data, MIN(input.length, start.length)) == 0)
			return &extra_methods[i];
	}
	return NULL;
}

/*
 * Copies `length` bytes from `offset` as llhttp is to see them. It refuses an extra method, and
 * bytes outside ASCII in a target, so it gets something valid in their place.
 */
static void mask(char *destination, struct slice input, size_t offset, size_t length)
{
	const struct extra_method *extra = offset ? NULL : find_extra_method(input);
	const char *text = input.data + offset;

	for (size_t i = 0; i < length; i++)
		destination[i] = (char)(text[i] & 0x80 ? '~' : text[i]);
	if (extra)
		memcpy(destination, extra->stand_in, MIN(length, extra->start.length));
}

static const struct http1_fault *parse_whole_request(struct http1_parser *parser, struct slice text,
						     struct head *head)
{
	struct slice rest = text, line = slice_cut(&rest, '\n');
	char *copy = arena_allocate(head->fields->arena, text.length);

	if (!copy)
		return &HTTP1_FAULT_MEMORY;
	head->text = slice_make(memcpy(copy, text.data, text.length), text.length);
	mask(copy, text, 0, line.length);

	const struct http1_fault *fault = parse_whole_head(parser, HTTP_REQUEST, head);

	memcpy(copy, line.data, line.length);
	return fault;
}

static enum http1_result parse_request_head(struct http1_parser *parser, struct slice input,
					    struct head *head)
{
	/* What llhttp is shown of the method can change until all of it is there. */
	size_t seen = parser->scanned_bytes < MAX_EXTRA_METHOD_BYTES ? 0 : parser->scanned_bytes;
	enum http1_result result = scan_head(parser, input, true);

	if (result == HTTP1_DONE)
		parser->fault = parse_whole_request(
			parser, slice_make(input.data, parser->scanned_bytes), head);
	else if (!seen)
		llhttp_init(&parser->llhttp, HTTP_REQUEST, &callbacks);
	while (result == HTTP1_MORE && !parser->fault && seen < input.length) {
		char piece[256];
		size_t length = MIN(sizeof(piece), input.length - seen);

		mask(piece, input, seen, length);
		seen += length;

		llhttp_errno_t code = execute(parser, slice_make(piece, length));

		if (code != HPE_OK)
			parser->fault = explain(code, input);
	}
	return parser->fault ? HTTP1_FAILED : result;
}

static bool may_be_status_line(struct slice text)
{
	size_t length = MIN(text.length, strlen("HTTP/"));

	return slice_equal(text, SLICE("\r")) ||
	       slice_equal_nocase(slice_make(text.data, length), slice_make("HTTP/", length));
}

static enum http1_result parse_response_head(struct http1_parser *parser, struct slice input,
					     struct head *head)
{
	enum http1_result result = scan_head(parser, input, false);
	struct slice text =
		slice_skip(slice_make(input.data, parser->scanned_bytes), parser->skipped_bytes);

	if (result != HTTP1_FAILED && !may_be_status_line(text))
		return refuse(parser, &HTTP1_FAULT_MALFORMED);
	if (result != HTTP1_DONE)
		return result;
	parser->untidy |= parser->skipped_bytes > 0;
	head->text = http1_tidy_head(text, &parser->untidy, head->fields->arena);
	parser->fault = parse_whole_head(parser, HTTP_RESPONSE, head);
	return parser->fault ? HTTP1_FAILED : HTTP1_DONE;
}

static unsigned count_lines(const struct http_fields *fields, enum http_field_id id)
{
	unsigned count = 0;

	if (http_fields_has(fields, id))
		http_fields_for_each(field, fields)
			count += field->id == id;
	return count;
}

static bool is_plainly_chunked(const struct http_fields *fields)
{
	return count_lines(fields, HTTP_TRANSFER_ENCODING) == 1 &&
	       slice_equal_nocase(http_fields_get(fields, HTTP_TRANSFER_ENCODING),
				  SLICE("chunked"));
}

/* Sets the framing from the fields; without either field the body lasts until a close. */
static const struct http1_fault *take_framing(struct http1_parser *parser,
					      struct http_fields *fields, uint64_t *length)
{
	bool modern = parser->llhttp.http_minor;
	bool coded = http_fields_has(fields, HTTP_TRANSFER_ENCODING);
	unsigned lengths = count_lines(fields, HTTP_CONTENT_LENGTH);

	parser->keep_alive =
		!parser->untidy && !http_fields_list_has(fields, HTTP_CONNECTION, SLICE("close")) &&
		(modern || http_fields_list_has(fields, HTTP_CONNECTION, SLICE("keep-alive")));
	parser->framing = HTTP1_UNTIL_CLOSE;
	*length = HTTP_LENGTH_UNKNOWN;
	if (lengths + coded > 1 || (coded && !modern))
		return &HTTP1_FAULT_FRAMING;
	if (lengths) {
		if (!slice_to_u64(http_fields_get(fields, HTTP_CONTENT_LENGTH), length) ||
		    *length > INT64_MAX)
			return &HTTP1_FAULT_FRAMING;
		parser->framing = HTTP1_LENGTH;
		http_fields_remove(fields, HTTP_CONTENT_LENGTH);
	} else if (is_plainly_chunked(fields)) {
		/* The flag would not do: llhttp 9 clears it after a status that has no body. */
		parser->framing = HTTP1_CHUNKED;
	} else if (parser->llhttp.flags & F_CHUNKED) {
		return &HTTP1_FAULT_CODING;
	}
	return NULL;
}

static void begin_body(struct http1_parser *parser, enum http1_framing framing, uint64_t length)
{
	parser->framing = framing;
	parser->data_left = framing == HTTP1_CHUNKED ? 0 : length;
	parser->complete = !length;
	parser->keep_alive &= framing != HTTP1_UNTIL_CLOSE;
	/* An upgrade that comes with a body is ignored, but llhttp would pause at its end. */
	parser->llhttp.upgrade = 0;
}

static const struct http1_fault *take_target(struct http_request *request, struct slice target)
{
	struct http_fields *fields = &request->fields;
	unsigned hosts = count_lines(fields, HTTP_HOST);
	struct http_url url;

	request->host = hosts ? http_fields_get(fields, HTTP_HOST) : SLICE("");
	request->target = target;
	http_fields_remove(fields, HTTP_HOST);
	if (target.length > HTTP_MAX_TARGET_BYTES)
		return &HTTP1_FAULT_TARGET_SIZE;
	if (hosts > 1 || (!hosts && request->version == HTTP_VERSION_1_1) ||
	    !http_host_normalise(&request->host, fields->arena))
		return &HTTP1_FAULT_HOST;
	if (!target.length || memchr(target.data, '#', target.length))
		return &HTTP1_FAULT_TARGET;
	if (target.data[0] == '/' ||
	    (slice_equal(target, SLICE("*")) && http_request_is(request, "OPTIONS")))
		return NULL;
	if (!http_url_parse(&url, target, fields->arena))
		return &HTTP1_FAULT_TARGET;
	request->host = url.authority;
	request->target = url.target;
	return NULL;
}

static const struct http1_fault *take_expectation(struct http1_parser *parser,
						  struct http_request *request)
{
	struct http_fields *fields = &request->fields;

	if (!http_fields_has(fields, HTTP_EXPECT))
		return NULL;
	http_fields_for_each(field, fields)
		if (field->id == HTTP_EXPECT &&
		    !slice_equal_nocase(field->value, SLICE("100-continue")))
			return &HTTP1_FAULT_EXPECTATION;
	parser->expects_continue = request->version == HTTP_VERSION_1_1 && request->content_length;
	http_fields_remove(fields, HTTP_EXPECT);
	return NULL;
}

/* A tunnel that carried more HTTP would take requests to the origin past every check here. */
static struct slice requested_upgrade(const struct http_request *request)
{
	static const struct slice barred[] = { SLICE_INIT("h2c"), SLICE_INIT("h2"),
					       SLICE_INIT("HTTP"), SLICE_INIT("TLS") };
	struct slice rest = http_fields_get(&request->fields, HTTP_UPGRADE), protocol;

	if (request->version != HTTP_VERSION_1_1 || request->content_length ||
	    !http_list_next(&rest, &protocol) ||
	    !http_fields_list_has(&request->fields, HTTP_CONNECTION, SLICE("upgrade")))
		return (struct slice){ 0 };
	rest = protocol;

	struct slice name = slice_cut(&rest, '/');

	for (size_t i = 0; i < ARRAY_LENGTH(barred); i++)
		if (slice_equal_nocase(name, barred[i]))
			return (struct slice){ 0 };
	return protocol;
}

/* llhttp also takes RTSP and ICE request lines. */
static bool speaks_http(const struct head *head)
{
	struct slice rest = slice_skip(head->text, (size_t)(head->target.data - head->text.data));

	return slice_starts_with(slice_skip(rest, head->target.length), SLICE(" HTTP/"));
}

static const struct http1_fault *
finish_request(struct http1_parser *parser, const struct head *head, struct http_request *request)
{
	const llhttp_t *llhttp = &parser->llhttp;
	const struct http1_fault *fault;

	if (llhttp->method == HTTP_CONNECT)
		return &HTTP1_FAULT_METHOD;
	if (!head->target.length || !speaks_http(head))
		return &HTTP1_FAULT_MALFORMED;

	const struct extra_method *extra = find_extra_method(head->text);

	request->method =
		slice_from_string(extra ? extra->name : llhttp_method_name(llhttp->method));
	request->version = llhttp->http_minor ? HTTP_VERSION_1_1 : HTTP_VERSION_1_0;
	if ((fault = take_framing(parser, &request->fields, &request->content_length)))
		return fault;
	if (parser->framing == HTTP1_UNTIL_CLOSE) {
		if (http_fields_has(&request->fields, HTTP_TRANSFER_ENCODING))
			return &HTTP1_FAULT_FRAMING;
		parser->framing = HTTP1_LENGTH;
		request->content_length = 0;
	}
	begin_body(parser, parser->framing, request->content_length);
	request->upgrade = requested_upgrade(request);
	fault = take_target(request, head->target) ?: take_expectation(parser, request);
	http_fields_remove_hop_by_hop(&request->fields);
	return fault;
}

enum http1_result http1_parse_request(struct http1_parser *parser, struct slice input,
				      struct http_request *request, struct arena *arena)
{
	struct head head = { .fields = &request->fields };

	*request = (struct http_request){ 0 };
	http_fields_init(&request->fields, arena);

	enum http1_result result = parse_request_head(parser, input, &head);

	if (result == HTTP1_DONE && (parser->fault = finish_request(parser, &head, request)))
		return HTTP1_FAILED;
	return result;
}

/* Dropping the name of one of these would pass coded bytes off as the content. */
static bool has_real_coding(const struct http_fields *fields)
{
	static const struct slice codings[] = {
		SLICE_INIT("chunked"), SLICE_INIT("gzip"),     SLICE_INIT("x-gzip"),
		SLICE_INIT("deflate"), SLICE_INIT("compress"), SLICE_INIT("x-compress"),
	};

	for (size_t i = 0; i < ARRAY_LENGTH(codings); i++)
		if (http_fields_list_has(fields, HTTP_TRANSFER_ENCODING, codings[i]))
			return true;
	return false;
}

static const struct http1_fault *finish_response(struct http1_parser *parser, bool answers_head,
						 struct http_response *response)
{
	struct http_fields *fields = &response->fields;
	unsigned status = response->status = parser->llhttp.status_code;
	const struct http1_fault *fault = take_framing(parser, fields, &response->content_length);

	if (fault)
		return fault;
	if (status < 100 || status > 999)
		return &HTTP1_FAULT_MALFORMED;
	if (parser->framing == HTTP1_UNTIL_CLOSE && has_real_coding(fields))
		return &HTTP1_FAULT_CODING;
	if (status == 101) {
		response->upgrade = http_fields_get(fields, HTTP_UPGRADE);
		response->content_length = HTTP_LENGTH_UNKNOWN;
		begin_body(parser, HTTP1_UNTIL_CLOSE, HTTP_LENGTH_UNKNOWN);
	} else if (answers_head || !http_status_allows_body(status)) {
		if (status < 200 || status == 204)
			response->content_length = 0;
		begin_body(parser, HTTP1_LENGTH, 0);
	} else {
		begin_body(parser, parser->framing, response->content_length);
	}
	http_fields_remove(fields, HTTP_HOST);
	http_fields_remove(fields, HTTP_EXPECT);
	http_fields_remove_hop_by_hop(fields);
	return NULL;
}

enum http1_result http1_parse_response(struct http1_parser *parser, struct slice input,
				       bool answers_head, struct http_response *response,
				       struct arena *arena)
{
	struct head head = { .fields = &response->fields };

	http_response_init(response, 0, arena);

	enum http1_result result = parse_response_head(parser, input, &head);

	if (result == HTTP1_DONE &&
	    (parser->fault = finish_response(parser, answers_head, response)))
		return HTTP1_FAILED;
	return result;
}

/* Lines go to llhttp one by one, and it must agree on what each of them is. */
static bool parse_chunk_line(struct http1_parser *parser, struct slice line)
{
	bool empty = line.length == CRLF.length;

	if (execute(parser, line) != HPE_OK)
		return false;
	if (parser->after_data) {
		parser->after_data = false;
		return empty;
	}
	if (parser->in_trailers) {
		parser->trailer_bytes += line.length;
		parser->complete = empty && parser->at_boundary;
		return parser->complete == empty && parser->trailer_bytes <= HTTP_MAX_HEAD_BYTES;
	}
	if (!parser->at_boundary)
		return false;
	parser->data_left = parser->llhttp.content_length;
	parser->in_trailers = !parser->data_left;
	parser->after_data = parser->data_left;
	return true;
}

/* Extensions and trailers are dropped in any case, so llhttp is not shown them. */
static bool parse_response_chunk_line(struct http1_parser *parser, struct slice line)
{
	struct slice text = http1_tidy_line(line, &parser->untidy);

	if (parser->in_trailers && text.length) {
		parser->untidy |= !http1_is_field_line(text);
		parser->trailer_bytes += line.length;
		return parser->trailer_bytes <= HTTP_MAX_HEAD_BYTES;
	}
	if (!parser->in_trailers && !parser->after_data) {
		struct slice digits = http1_tidy_chunk_size(text, &parser->untidy);

		return digits.length && execute(parser, digits) == HPE_OK &&
		       parse_chunk_line(parser, CRLF);
	}
	return !text.length && parse_chunk_line(parser, CRLF);
}

enum http1_result http1_parse_framing(struct http1_parser *parser, struct slice *input)
{
	bool strict = parser->llhttp.type == HTTP_REQUEST;

	while (!parser->fault && !parser->complete && !parser->data_left) {
		struct slice allowed =
			slice_make(input->data, MIN(input->length, HTTP1_MAX_CHUNK_LINE_BYTES));
		size_t length;
		enum http1_result result = find_line(allowed, 0, strict, &length);

		if (result == HTTP1_MORE && allowed.length < HTTP1_MAX_CHUNK_LINE_BYTES)
			return HTTP1_MORE;
		if (result != HTTP1_DONE)
			return refuse(parser, &HTTP1_FAULT_FRAMING);

		struct slice line = slice_make(input->data, length);

		if (!(strict ? parse_chunk_line(parser, line)
			     : parse_response_chunk_line(parser, line)))
			return refuse(parser, &HTTP1_FAULT_FRAMING);
		parser->keep_alive &= !parser->untidy;
		*input = slice_skip(*input, length);
	}
	return parser->fault ? HTTP1_FAILED : HTTP1_DONE;
}

void http1_parse_end(struct http1_parser *parser)
{
	/* After the last chunk, nothing of the content can be missing (RFC 9112, section 8). */
	parser->complete = parser->framing == HTTP1_UNTIL_CLOSE ||
			   (parser->in_trailers && parser->llhttp.type == HTTP_RESPONSE);
	parser->keep_alive = false;
	if (!parser->complete)
		parser->fault = &HTTP1_FAULT_TRUNCATED;
}

void http1_parse_data(struct http1_parser *parser, struct slice data)
{
	assert(data.length <= parser->data_left);
	if (parser->framing == HTTP1_UNTIL_CLOSE || !data.length)
		return;
	parser->data_left -= data.length;
	if (parser->framing == HTTP1_LENGTH)
		parser->complete = !parser->data_left;
	else if (execute(parser, data) != HPE_OK)
		parser->fault = &HTTP1_FAULT_FRAMING;
}

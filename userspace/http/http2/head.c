#include "http/http2/head.h"

#include "http/url.h"

void http2_head_start(struct http2_head *head, struct http_request *request, struct arena *arena)
{
	*head = (struct http2_head){ 0 };
	*request = (struct http_request){ .version = HTTP_VERSION_2,
					  .content_length = HTTP_LENGTH_UNKNOWN };
	http_fields_init(&request->fields, arena);
}

static void add_pseudo_field(struct http2_head *head, struct http_request *request,
			     struct slice name, struct slice value)
{
	struct arena *arena = request->fields.arena;

	if (slice_equal(name, SLICE(":method")))
		request->method = arena_copy(arena, value);
	else if (slice_equal(name, SLICE(":path")))
		request->target = arena_copy(arena, value);
	else if (slice_equal(name, SLICE(":authority")))
		head->authority = arena_copy(arena, value);
	else if (!slice_equal_nocase(value, SLICE("https")) &&
		 !slice_equal_nocase(value, SLICE("http")))
		head->fault = &HTTP1_FAULT_TARGET;
}

static void add_field(struct http2_head *head, struct http_request *request, struct slice name,
		      struct slice value)
{
	struct arena *arena = request->fields.arena;
	enum http_field_id id = http_field_identify(name);

	switch (id) {
	case HTTP_HOST:
		request->host = arena_copy(arena, value);
		break;
	case HTTP_CONTENT_LENGTH:
		if (!slice_to_u64(value, &request->content_length))
			head->fault = &HTTP1_FAULT_FRAMING;
		break;
	case HTTP_EXPECT:
		head->expects_continue = slice_equal_nocase(value, SLICE("100-continue"));
		if (!head->expects_continue)
			head->fault = &HTTP1_FAULT_EXPECTATION;
		break;
	case HTTP_COOKIE:
		if (buffer_length(&head->cookie) && value.length)
			buffer_append(&head->cookie, SLICE("; "));
		buffer_append(&head->cookie, value);
		break;
	default:
		name = id == HTTP_OTHER_FIELD ? arena_copy(arena, name) : http_field_name(id);
		http_fields_append(&request->fields,
				   &(struct http_field){ name, arena_copy(arena, value), id });
	}
}

void http2_head_add(struct http2_head *head, struct http_request *request, struct slice name,
		    struct slice value)
{
	if (head->fault)
		return;

	size_t bytes = head->bytes + name.length + value.length + strlen(": \r\n");

	if (value.length > HTTP_MAX_TARGET_BYTES && slice_equal(name, SLICE(":path"))) {
		head->fault = &HTTP1_FAULT_TARGET_SIZE;
	} else if (bytes > HTTP_MAX_HEAD_BYTES || request->fields.count > HTTP_MAX_FIELDS) {
		head->fault = &HTTP1_FAULT_HEAD_SIZE;
	} else {
		head->bytes = bytes;
		if (slice_starts_with(name, SLICE(":")))
			add_pseudo_field(head, request, name, value);
		else
			add_field(head, request, name, value);
	}
}

/* The target goes on in an HTTP/1.1 request line, where a space would start another word. */
static bool target_is_valid(const struct http_request *request)
{
	struct slice target = request->target;

	if (slice_equal(target, SLICE("*")))
		return http_request_is(request, "OPTIONS");
	for (size_t i = 0; i < target.length; i++)
		if ((unsigned char)target.data[i] <= ' ' || target.data[i] == '\x7f' ||
		    target.data[i] == '#')
			return false;
	return slice_starts_with(target, SLICE("/"));
}

static bool settle_host(const struct http2_head *head, struct http_request *request)
{
	if (head->authority.data) {
		if (request->host.data && !slice_equal_nocase(request->host, head->authority))
			return false;
		request->host = head->authority;
	}
	return http_host_normalise(&request->host, request->fields.arena);
}

static const struct http1_fault *complete(const struct http2_head *head,
					  struct http_request *request)
{
	struct http_fields *fields = &request->fields;

	if (buffer_length(&head->cookie))
		http_fields_add(fields, HTTP_COOKIE,
				arena_copy(fields->arena, buffer_slice(&head->cookie)));
	if (fields->arena->overflowed || head->cookie.failed)
		return &HTTP1_FAULT_MEMORY;
	if (fields->count > HTTP_MAX_FIELDS)
		return &HTTP1_FAULT_HEAD_SIZE;
	if (http_request_is(request, "CONNECT"))
		return &HTTP1_FAULT_METHOD;
	if (!target_is_valid(request))
		return &HTTP1_FAULT_TARGET;
	if (!settle_host(head, request))
		return &HTTP1_FAULT_HOST;
	http_fields_remove_hop_by_hop(fields);
	return NULL;
}

void http2_head_finish(struct http2_head *head, struct http_request *request)
{
	if (!head->fault)
		head->fault = complete(head, request);
	http2_head_release(head);
}

void http2_head_release(struct http2_head *head)
{
	buffer_release(&head->cookie);
}

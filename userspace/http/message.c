#include "http/message.h"

bool http_request_is_safe(const struct http_request *request)
{
	return http_request_is_read(request) || http_request_is(request, "OPTIONS") ||
	       http_request_is(request, "TRACE");
}

bool http_request_is_idempotent(const struct http_request *request)
{
	return http_request_is_safe(request) || http_request_is(request, "PUT") ||
	       http_request_is(request, "DELETE");
}

struct slice http_request_path(const struct http_request *request)
{
	struct slice rest = request->target;

	return slice_cut(&rest, '?');
}

void http_request_clone(struct http_request *copy, const struct http_request *source,
			struct arena *arena)
{
	*copy = *source;
	copy->method = arena_copy(arena, source->method);
	copy->host = arena_copy(arena, source->host);
	copy->target = arena_copy(arena, source->target);
	copy->upgrade = arena_copy(arena, source->upgrade);
	http_fields_clone(&copy->fields, &source->fields, arena);
}

void http_response_init(struct http_response *response, unsigned status, struct arena *arena)
{
	*response = (struct http_response){ .status = status };
	http_fields_init(&response->fields, arena);
}

bool http_status_allows_body(unsigned status)
{
	return status >= 200 && status != 204 && status != 304;
}

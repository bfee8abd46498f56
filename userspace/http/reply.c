#include "http/reply.h"

static const char *const reasons[] = {
	[100] = "Continue",
	[101] = "Switching Protocols",
	[102] = "Processing",
	[103] = "Early Hints",
	[200] = "OK",
	[201] = "Created",
	[202] = "Accepted",
	[203] = "Non-Authoritative Information",
	[204] = "No Content",
	[205] = "Reset Content",
	[206] = "Partial Content",
	[207] = "Multi-Status",
	[300] = "Multiple Choices",
	[301] = "Moved Permanently",
	[302] = "Found",
	[303] = "See Other",
	[304] = "Not Modified",
	[307] = "Temporary Redirect",
	[308] = "Permanent Redirect",
	[400] = "Bad Request",
	[401] = "Unauthorized",
	[402] = "Payment Required",
	[403] = "Forbidden",
	[404] = "Not Found",
	[405] = "Method Not Allowed",
	[406] = "Not Acceptable",
	[407] = "Proxy Authentication Required",
	[408] = "Request Timeout",
	[409] = "Conflict",
	[410] = "Gone",
	[411] = "Length Required",
	[412] = "Precondition Failed",
	[413] = "Content Too Large",
	[414] = "URI Too Long",
	[415] = "Unsupported Media Type",
	[416] = "Range Not Satisfiable",
	[417] = "Expectation Failed",
	[421] = "Misdirected Request",
	[422] = "Unprocessable Content",
	[425] = "Too Early",
	[426] = "Upgrade Required",
	[428] = "Precondition Required",
	[429] = "Too Many Requests",
	[431] = "Request Header Fields Too Large",
	[451] = "Unavailable For Legal Reasons",
	[500] = "Internal Server Error",
	[501] = "Not Implemented",
	[502] = "Bad Gateway",
	[503] = "Service Unavailable",
	[504] = "Gateway Timeout",
	[505] = "HTTP Version Not Supported",
	[507] = "Insufficient Storage",
	[508] = "Loop Detected",
};

struct slice http_status_reason(unsigned status)
{
	return slice_from_string(status < ARRAY_LENGTH(reasons) ? reasons[status] : NULL);
}

struct body *http_reply_init(struct http_response *response, struct arena *arena, unsigned status,
			     const char *detail, struct slice text)
{
	struct slice cache_status =
		ARENA_JOIN(arena, SLICE(HTTP_CACHE_NAME "; detail="), slice_from_string(detail));
	struct slice content = ARENA_JOIN(arena, arena_decimal(arena, status), SLICE(" "),
					  http_status_reason(status),
					  text.length ? SLICE(": ") : SLICE(""), text, SLICE("\n"));
	struct memory_body *body = arena_allocate(arena, sizeof(*body));

	http_response_init(response, status, arena);
	http_fields_add(&response->fields, HTTP_CACHE_STATUS,
			cache_status.length ? cache_status : SLICE(HTTP_CACHE_NAME));
	http_fields_add(&response->fields, HTTP_CACHE_CONTROL, SLICE("no-store"));
	http_fields_add(&response->fields, HTTP_CONTENT_TYPE, SLICE("text/plain; charset=utf-8"));
	/* The text may quote the request, so no browser may take it for a page. */
	http_fields_add_named(&response->fields, SLICE("X-Content-Type-Options"), SLICE("nosniff"));
	if (!body)
		return NULL;
	response->content_length = content.length;
	return memory_body_init(body, content, NULL);
}

void http_exchange_reply(struct http_exchange *exchange, unsigned status, const char *detail,
			 struct slice text)
{
	struct http_response response;
	struct body *body = http_reply_init(&response, &exchange->arena, status, detail, text);

	http_exchange_respond(exchange, &response, body);
}

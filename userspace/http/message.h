/*
 * Requests and responses, whichever protocol carried them. Framing belongs to the protocol: the
 * fields of a message never include Host, Content-Length, Expect or a hop-by-hop field.
 */
#pragma once

#include "http/fields.h"

#define HTTP_LENGTH_UNKNOWN UINT64_MAX

#define HTTP_MAX_HEAD_BYTES (64 * KIB)
#define HTTP_MAX_TARGET_BYTES (16 * KIB)
#define HTTP_MAX_FIELDS 256

/* Holds a head of the greatest size, and all that is derived from it. */
#define HTTP_ARENA_BYTES MIB

enum http_version {
	HTTP_VERSION_1_0,
	HTTP_VERSION_1_1,
	HTTP_VERSION_2,
};

struct http_request {
	struct slice method;
	struct slice host; /* validated, in lower case, with its port if it had one; may be empty */
	struct slice target; /* the path and query, or "*" */
	struct slice upgrade; /* the protocol that it asks to switch to, or empty */
	enum http_version version;
	uint64_t content_length; /* 0 without a body */
	uint64_t connection; /* tells the HTTP/1.1 connections of one thread apart; or else 0 */
	struct http_fields fields;
};

struct http_response {
	unsigned status;
	struct slice upgrade; /* with status 101 */
	uint64_t content_length; /* for HEAD, what GET would have had */
	struct http_fields fields;
};

static inline bool http_request_is(const struct http_request *request, const char *method)
{
	return slice_equal(request->method, slice_from_string(method));
}

static inline bool http_request_is_read(const struct http_request *request)
{
	return http_request_is(request, "GET") || http_request_is(request, "HEAD");
}

/* RFC 9110, section 9.2. */
bool http_request_is_safe(const struct http_request *request);
bool http_request_is_idempotent(const struct http_request *request);

/* The target up to its "?". */
struct slice http_request_path(const struct http_request *request);

/* Copies the text too, so that `copy` depends only on `arena`. */
void http_request_clone(struct http_request *copy, const struct http_request *source,
			struct arena *arena);

void http_response_init(struct http_response *response, unsigned status, struct arena *arena);

/* False for 1xx, 204 and 304. */
bool http_status_allows_body(unsigned status);

/*
 * A request from the fields of an HTTP/2 head, under the same limits as HTTP/1.1. nghttp2 has
 * already refused what RFC 9113 calls malformed.
 */
#pragma once

#include "base/buffer.h"
#include "http/http1/parser.h"

struct http2_head {
	size_t bytes;
	struct slice authority;
	struct buffer cookie;
	bool expects_continue;
	const struct http1_fault *fault; /* once set, fields are dropped */
};

void http2_head_start(struct http2_head *head, struct http_request *request, struct arena *arena);

/* Copies the field into the request's arena. */
void http2_head_add(struct http2_head *head, struct http_request *request, struct slice name,
		    struct slice value);

/* Leaves a whole request, or `fault`. */
void http2_head_finish(struct http2_head *head, struct http_request *request);

/* For a head that may not have been finished. */
void http2_head_release(struct http2_head *head);

/* Answers a Range request from a whole response and its body. */
#pragma once

#include "cache/rules/range.h"
#include "http/body.h"

struct partial_source {
	struct body *body;

	/* NULL if the body can only be read through from its start. */
	void (*seek)(struct body *body, struct range range);
};

/*
 * Turns a 200 of known length into the 206 or 416 that the request calls for, if any, and returns
 * the body to send, or NULL for none. It allocates from the arena of the response's fields.
 */
struct body *partial_apply(const struct http_request *request, struct http_response *response,
			   struct partial_source source);

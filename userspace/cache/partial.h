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

/*
 * The same for a 200 whose length is not known yet, and one range that begins in what has arrived.
 * Unless it `is_complete`, the body ends with the source if that is sooner (RFC 8673).
 */
struct body *partial_apply_growing(struct http_response *response, struct partial_source source,
				   struct range range, bool is_complete);

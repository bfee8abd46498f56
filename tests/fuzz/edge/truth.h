/* An origin that tells no lies, and so lets every byte that a client gets be checked. */
#pragma once

#include "../fuzz.h"

/*
 * Appends the response to a GET or HEAD. `order` is a digit for the object's version, which sets
 * its size; a letter, "c" to send it chunked or "w" to ignore Range; and the Cache-Control.
 */
void truth_answer(const struct http_request *request, struct slice order, struct buffer *out);

/* A body is that of its URL and ETag, from the offset that it claims. */
void truth_check(const struct http_request *request, const struct http_response *response,
		 struct slice body, bool complete);

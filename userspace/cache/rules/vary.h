/* Choosing among the variants of a URL (RFC 9111, section 4.1). Pure functions. */
#pragma once

#include "base/buffer.h"
#include "http/message.h"

#define VARY_MAX_FIELDS 32

/* False for "*", and for a Vary that is malformed or names too many fields. */
bool vary_can_match(const struct http_fields *response);

/*
 * What a response varies on, as canonical text to store and compare; empty if on nothing. Where
 * the cache may add or remove gzip itself, the text says so, and vary_select() then does not tell
 * clients apart by gzip. A coding that the cache cannot remove counts even if Vary omits it. Pass
 * the origin's fields, for which vary_can_match(); the arena's overflow reports a failure.
 */
struct slice vary_describe(const struct http_fields *response, bool may_inflate,
			   struct arena *arena);

/* Appends the request's normalised values; requests match if, and only if, these are equal. */
void vary_select(struct slice description, const struct http_fields *request, struct buffer *out);

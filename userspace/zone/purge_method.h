/* What a purge request asks for, in the dialects of the plugins that send it. */
#pragma once

#include "http/message.h"
#include "zone/key.h"

#define PURGE_METHOD_MAX_TAGS 4096

/*
 * Whether the method asks for a purge, in a dialect that is understood or not. Such a request must
 * not go to the origin, whose 200 would pass for a success.
 */
bool purge_method_is_used(const struct http_request *request);

/* Returns NULL, or a sentence on what is wrong. The arena's overflow reports a lack of memory. */
const char *purge_method_parse(struct purge_rules *rules, const struct zone *zone,
			       const struct http_request *request, struct arena *arena);

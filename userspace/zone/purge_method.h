/* What a PURGE request asks for, in the dialects of the plugins that send it. */
#pragma once

#include "http/message.h"
#include "zone/key.h"

#define PURGE_METHOD_MAX_TAGS 256

/* Returns NULL, or a sentence on what is wrong. The arena's overflow reports a lack of memory. */
const char *purge_method_parse(struct purge_rules *rules, const struct zone *zone,
			       const struct http_request *request, struct arena *arena);

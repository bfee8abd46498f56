/* What a PURGE request asks for, in the dialects of the plugins that send it. */
#pragma once

#include "http/message.h"
#include "purge/purge.h"

#define PURGE_METHOD_MAX_TAGS 256

struct purge_rules {
	struct purge_rule *items;
	size_t count;
};

/*
 * `url` is the request's, as in struct purge_subject. Returns NULL, or a sentence on what is wrong.
 * The arena's overflow reports a lack of memory.
 */
const char *purge_method_parse(struct purge_rules *rules, struct slice zone, struct slice url,
			       const struct http_request *request, struct arena *arena);

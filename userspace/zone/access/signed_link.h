/* Links signed with HMAC-SHA256, for one URL or for a directory. docs/access.md has the format. */
#pragma once

#include "zone/access/tokens.h"

struct signed_link {
	struct slice_list secrets; /* the first one signs */
	struct slice parameter;
	bool bind_address;
};

enum token_result signed_link_check(const struct signed_link *link,
				    const struct token_request *request);

/*
 * The request's target with a token for it or, with `directory`, for all below its last slash.
 * Empty on failure.
 */
struct slice signed_link_make(const struct signed_link *link, const struct token_request *request,
			      uint64_t expires_s, bool directory);

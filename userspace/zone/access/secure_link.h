/* Links as nginx's secure_link and secure_link_md5 check them. */
#pragma once

#include "base/error.h"
#include "zone/access/tokens.h"

struct secure_link {
	struct slice expression;
	struct slice_list secrets; /* each stands for $secret in turn; the first one signs */
	struct slice hash_parameter, expires_parameter;
	bool expires, binds_address, binds_fields;
};

/* Checks the expression, and sets the members that follow from it. */
bool secure_link_prepare(struct secure_link *link, struct error *error);

enum token_result secure_link_check(const struct secure_link *link,
				    const struct token_request *request);

/* The request's target with its hash and expiry. Empty on failure. */
struct slice secure_link_make(const struct secure_link *link, const struct token_request *request,
			      uint64_t expires_s);

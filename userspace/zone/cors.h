/* Cross-origin resource sharing, decided for each response as it leaves, so never stored. */
#pragma once

#include "config/types.h"
#include "http/message.h"

struct cors {
	struct slice_list origins, methods, headers, expose;
	bool credentials;
	int64_t max_age_ms;
};

/* Whether the list is or includes "*". */
bool cors_has_any(const struct slice_list *list);

bool cors_is_preflight(const struct http_request *request);
bool cors_allows_preflight(const struct cors *cors, const struct http_request *request);

/* Replaces the response's Access-Control fields, and completes its Vary. */
void cors_apply(const struct cors *cors, const struct http_request *request,
		struct http_response *response);

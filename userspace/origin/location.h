/* Turns an origin's references to itself into references to the site that the client asked. */
#pragma once

#include "origin/group.h"

/*
 * Rewrites Location, Content-Location and Refresh in a response from `origin`. `request` is as it
 * was before it was given that origin's Host and path prefix. Wherever it can, the result leaves
 * out scheme and host, so that it is right for whoever is later given the stored response.
 */
void origin_rewrite_locations(const struct origin *origin, const struct http_request *request,
			      struct http_fields *response);

/* S3's error pages quote the access key, the session token and the signed request. */
#pragma once

#include "origin/group.h"

/*
 * Makes the response describe another body, and returns that, which is static. The error's code is
 * logged if it is in what has `arrived` of the origin's own.
 */
struct slice origin_replace_error_page(const struct origin *origin, struct http_response *response,
				       struct slice arrived);

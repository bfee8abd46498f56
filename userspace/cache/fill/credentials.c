#include "cache/fill/credentials.h"

#include <xxhash.h>

/*
 * Most cookies are no login, and a crowd of browsers that never waited would all reach the origin.
 * A file comes within this time, and one user's long poll holds nobody up for longer.
 */
#define COOKIE_PATIENCE_MS 500
#define SHARED_PATIENCE_MS 2000

struct credentials credentials_of(const struct http_fields *request)
{
	struct credentials credentials = { 0, http_fields_has(request, HTTP_AUTHORIZATION) };

	http_fields_for_each(field, request)
		if (field->id == HTTP_AUTHORIZATION || field->id == HTTP_COOKIE)
			credentials.hash = XXH3_64bits_withSeed(
				field->value.data, field->value.length, credentials.hash);
	return credentials;
}

int64_t credentials_patience_ms(struct credentials a, struct credentials b, bool was_shared)
{
	if (a.has_authorization || b.has_authorization)
		return 0;
	return was_shared ? SHARED_PATIENCE_MS : COOKIE_PATIENCE_MS;
}

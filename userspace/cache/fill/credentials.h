/* Who a request speaks for, as far as the cache can tell. Pure functions. */
#pragma once

#include "http/fields.h"

struct credentials {
	uint64_t hash; /* of Authorization and Cookie */
	bool has_authorization;
};

struct credentials credentials_of(const struct http_fields *request);

static inline bool credentials_equal(struct credentials a, struct credentials b)
{
	return a.hash == b.hash;
}

/*
 * Until how long after its start a request waits for the head of a fetch that was made with other
 * credentials. `was_shared`: the URL's last response was one that all could have.
 */
int64_t credentials_patience_ms(struct credentials a, struct credentials b, bool was_shared);

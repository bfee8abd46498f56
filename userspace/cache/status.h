/* This cache's member of Cache-Status (RFC 9211). */
#pragma once

#include "http/fields.h"

struct cache_status {
	const char *forwarded; /* why the request went to the origin; NULL for a hit */
	unsigned origin_status; /* 0 if it gave none */
	bool stored, collapsed;
	bool has_ttl;
	int64_t ttl_s;
	const char *detail; /* a token, or NULL */
};

/* Adds it after those of caches nearer to the origin. */
void cache_status_add(struct http_fields *fields, const struct cache_status *status);

/* What an operator can say about how a group uses its origins. */
#pragma once

#include "http/url.h"

#define ORIGIN_MAX_WEIGHT 256
#define ORIGIN_MAX_BALANCED 64

enum origin_balance {
	ORIGIN_IN_ORDER,
	ORIGIN_BY_WEIGHT,
	ORIGIN_BY_HASH, /* of the host and the path */
};

/* A host that redirects may lead to. */
struct origin_host_pattern {
	struct slice name; /* in lower case; ".example.com" stands for all below that name */
	uint16_t port; /* 0 for any */
};

/* A request field that the zone's rules write, and that may therefore hold a secret. */
struct origin_own_field {
	struct slice name;
	bool is_replaced; /* nothing of the client's is left in it */
};

struct origin_redirect_policy {
	const struct origin_host_pattern *hosts;
	size_t host_count; /* 0: none is followed */
	const struct origin_own_field *own_fields;
	size_t own_field_count;
	bool is_public; /* what they lead to is for everyone, whoever was redirected */
	struct slice tag_header; /* a field that counts as Surrogate-Key; may be empty */
};

/*
 * As http_url_parse(), but it refuses a query and takes "*" for the host. That makes the origin a
 * mirror: it stands for the Host of each request.
 */
bool origin_url_parse(struct http_url *url, struct slice text, struct arena *arena);

static inline bool origin_url_is_mirror(const struct http_url *url)
{
	return slice_equal(url->hostname, SLICE("*"));
}

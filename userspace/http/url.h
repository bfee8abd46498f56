/* Absolute http and https URLs. */
#pragma once

#include "base/arena.h"

struct http_url {
	bool secure;
	struct slice authority; /* the host in lower case, and the port unless it is the default */
	struct slice hostname; /* without port or brackets */
	uint16_t port;
	struct slice target; /* the path, at least "/", and the query; no fragment */
};

/*
 * False for another scheme, credentials, a bad host or port, a space or a control character. The
 * slices point into `text` or `arena`, and are not NUL-terminated.
 */
bool http_url_parse(struct http_url *url, struct slice text, struct arena *arena);

/* Resolves a Location-like reference against `base` (RFC 3986, section 5). */
bool http_url_resolve(struct http_url *url, const struct http_url *base, struct slice reference,
		      struct arena *arena);

/* Validates a Host value, which may be empty, and gives it in lower case, copying if it must. */
bool http_host_normalise(struct slice *host, struct arena *arena);

/* A valid Host value without its port or a final dot. An IPv6 literal keeps its brackets. */
struct slice http_host_name(struct slice host);

/* Where requests carry their tokens, and how those are kept from keys, origins and logs. */
#pragma once

#include "zone/zone.h"

/* A link for a directory is TOKENS_PATH_PREFIX, its token, and then the path. */
#define TOKENS_PATH_PREFIX "/_token/"

/* A request as the checks of tokens see it. */
struct token_request {
	const struct http_request *request; /* its target has no tokens; its cookies still do */
	struct slice path; /* normalised and decoded */
	struct slice
		origin_path; /* the same without a route's prefix, if the zone's origin gets that */
	struct slice query; /* as it came, with tokens */
	struct slice path_token;
	struct ip client;
	struct variables *variables;
	bool secure;
	int64_t now_s;
	struct arena *arena;
};

/* A better result has a higher value. */
enum token_result {
	TOKEN_MISSING,
	TOKEN_INVALID,
	TOKEN_EXPIRED, /* genuine, though */
	TOKEN_VALID,
};

/* What a link for a directory has put in front of the path; empty for any other target. */
struct slice tokens_path_prefix(struct slice target);

/* The target without the zone's tokens. `path_token` is set if the path had one. */
struct slice tokens_strip_target(const struct zone *zone, struct slice target,
				 struct slice *path_token, struct arena *arena);

/* These two take any text, as a Referer may hold. */
struct slice tokens_url_host(struct slice url);
struct slice tokens_strip_url(const struct zone *zone, struct slice url, struct arena *arena);

/* Removes the zone's tokens from Cookie and Referer. */
void tokens_strip_fields(const struct zone *zone, struct http_fields *fields);

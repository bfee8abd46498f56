/* Makes one client's response out of an object: its coding, conditions and ranges. */
#pragma once

#include "cache/chunks.h"
#include "cache/inflate.h"

struct delivery {
	struct chunk_reader reader; /* the caller sets what chunks.h says */
	struct inflater *inflater;
	struct body *body; /* NULL if the response has none */
	struct http_response response;
};

/* What to deliver. */
struct delivery_source {
	struct object *object;
	uint64_t length; /* see chunk_reader_open() */
	const struct http_fields *fields; /* those of the client's own fetch, or else NULL */
};

/* False if the object could be given only by transforming it against the client's wish. */
bool delivery_is_acceptable(const struct object *object, const struct http_request *request,
			    const struct freshness_demand *demand);

/* Whether this client would be sent a body that the cache compressed, as it is. */
bool delivery_wants_gzip(const struct http_request *request, const struct freshness_demand *demand);

/* The response lacks only Cache-Status. False without memory. */
bool delivery_open(struct delivery *delivery, const struct delivery_source *source,
		   const struct freshness_demand *demand, int64_t now_ms);

/* Harmless on one that is not open; it may be opened again. */
void delivery_close(struct delivery *delivery);

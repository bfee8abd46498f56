/* Makes one client's response out of an object: its coding, conditions and ranges. */
#pragma once

#include "cache/chunks.h"
#include "cache/inflate.h"
#include "cache/rules/coding.h"

struct delivery {
	struct chunk_reader reader; /* the caller sets what chunks.h says */
	struct inflater *inflater;
	struct body *body; /* NULL if the response has none */
	struct http_response response;
	uint64_t measured_bytes; /* see delivery_measure() */
};

/* What to deliver. */
struct delivery_source {
	struct object *object;
	uint64_t length; /* see chunk_reader_open() */
	const struct http_fields *fields; /* those of the client's own fetch, or else NULL */
	struct range growing_range; /* to send of a body of unknown length; an end of 0 for none */
	uint64_t received; /* with `growing_range`: how much of that body has arrived */
	struct object *recoding; /* to send in place of the object's body, or NULL */
	enum coding coding; /* of that */
};

/* Whether the origin sent gzip, and this client needs it undone. */
bool delivery_must_inflate(const struct object *object, const struct http_request *request);

/* Whether this client would be sent a body that the cache compressed, as it is. */
bool delivery_wants_gzip(const struct http_request *request, const struct freshness_demand *demand);

/* Whether a range or a HEAD needs the inflated length of this source, and that is not known. */
bool delivery_lacks_length(const struct delivery_source *source,
			   const struct http_request *request);

/* Begins to find that length, by inflating the body. False if it is too large, or without memory.
 */
bool delivery_start_measuring(struct delivery *delivery, const struct delivery_source *source);

/*
 * With BODY_END, the object has its `inflated_length`. BODY_WAIT ends with the reader's task being
 * run. The delivery must be closed afterwards.
 */
enum body_status delivery_measure(struct delivery *delivery);

/* The response lacks only Cache-Status. False without memory. */
bool delivery_open(struct delivery *delivery, const struct delivery_source *source,
		   const struct freshness_demand *demand, int64_t now_ms);

/* Harmless on one that is not open; it may be opened again. */
void delivery_close(struct delivery *delivery);

/*
 * DATA frames, put straight into the connection's stream. nghttp2 chooses whose turn it is and
 * keeps the windows, but sees no byte of a body.
 */
#pragma once

#include "http/body.h"
#include "net/stream.h"

/* The largest payload that every client accepts. */
#define HTTP2_DEFAULT_FRAME_BYTES (16 * KIB)

struct http2_data {
	struct body *body;
	uint64_t left; /* or HTTP_LENGTH_UNKNOWN */
	int32_t id;
};

enum http2_data_result {
	HTTP2_DATA_SENT,
	HTTP2_DATA_SENT_LAST, /* with END_STREAM */
	HTTP2_DATA_BODY_WAITS,
	HTTP2_DATA_SOCKET_FULL, /* the stream's owner is scheduled when it is worth trying again */
	HTTP2_DATA_FAILED,
};

/* Sends one whole frame, with a payload of `*length` bytes and at most `limit`, or nothing. */
enum http2_data_result http2_data_send(struct http2_data *data, struct stream *stream, size_t limit,
				       size_t *length);

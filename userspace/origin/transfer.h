/*
 * One request and its response on an established stream, in both directions at once. It times the
 * origin only while it is the origin that is being waited for.
 */
#pragma once

#include "http/http1/http1.h"
#include "origin/group.h"

struct origin_transfer {
	struct origin *origin;
	struct http1_reader reader;
	struct http1_writer writer;
	struct body *request_body;
	enum body_status upload;
	bool is_head, asks_upgrade, is_tunnel;
	unsigned interim_count;

	bool has_response;
	struct body body; /* the response's */
	bool starved; /* its consumer waits, and saw `starved_bytes` of input */
	size_t starved_bytes;

	struct timer timer;
	bool timing;
	int64_t silent_since_ms;

	enum origin_fault fault;
	const char *cause; /* static text for the log, or NULL */
};

/* `owner` is the stream's, and calls origin_transfer_run() each time that it runs. */
void origin_transfer_start(struct origin_transfer *transfer, struct origin *origin,
			   struct stream *stream, const struct http_request *request,
			   struct body *request_body, struct task *owner);

/* Moves the request's body, wakes the consumer of the response's, and minds the clock. */
void origin_transfer_run(struct origin_transfer *transfer);

/* Until it gives ORIGIN_RESPONSE, or ORIGIN_FAILED with `fault`. It empties `arena` first. */
enum origin_event origin_transfer_read_head(struct origin_transfer *transfer,
					    struct http_response *response, struct arena *arena);

/* True if the stream can carry another request; otherwise `how` says how to close it. */
bool origin_transfer_finish(struct origin_transfer *transfer, enum stream_close *how);

/*
 * One HTTP/2 stream as an exchange, for http2.c only. nghttp2's callbacks record what happened and
 * schedule the exchange's task, which alone calls the handler.
 */
#pragma once

#include <nghttp2/nghttp2.h>

#include "http/connection.h"
#include "http/http2/data.h"
#include "http/http2/head.h"

/* What the exchanges of one connection share. */
struct http2_session {
	struct http_connection connection;
	nghttp2_session *library;
	struct list exchanges;
	size_t head_bytes, upload_bytes; /* held by all exchanges */
	int64_t last_data_ms; /* when a DATA frame was last sent */
};

struct http2_exchange {
	struct http_exchange exchange;
	struct list link;
	struct http2_session *session;
	int32_t id;
	struct task task;

	struct http2_head head;
	bool is_head, started;

	struct body request_body;
	struct buffer upload;
	size_t buffered_bytes; /* as charged for `upload` and the head's cookies */
	bool request_ended, upload_starved;
	struct timer upload_timer;

	struct http2_data response;
	bool responded, deferred, response_ended;
	struct timer response_timer;

	bool reset; /* by us, though the frame may not have left yet */
	bool closed; /* nghttp2 has forgotten the stream */
};

/* NULL for lack of memory. */
struct http2_exchange *http2_exchange_create(struct http2_session *session, int32_t id);

void http2_exchange_add_field(struct http2_exchange *exchange, struct slice name,
			      struct slice value);
void http2_exchange_end_head(struct http2_exchange *exchange);
void http2_exchange_add_data(struct http2_exchange *exchange, struct slice data);
void http2_exchange_end_request(struct http2_exchange *exchange);
void http2_exchange_end_response(struct http2_exchange *exchange);
void http2_exchange_reset(struct http2_exchange *exchange, uint32_t code);

/* The exchange finishes and frees itself, at once if the handler has not seen it. */
void http2_exchange_close(struct http2_exchange *exchange);

/* Finishes them all at once. Not from a callback of nghttp2's. */
void http2_exchange_abort_all(struct http2_session *session);

/* What the server and the connections of each protocol know of each other. */
#pragma once

#include "http/server.h"

/* The labels of ringside_connections_closed_total. */
#define HTTP_CLOSE_REASONS(X)                                                \
	X(CLIENT, "client") /* it closed or reset the connection */          \
	X(FINISHED, "finished") /* the last response allowed no other */     \
	X(IDLE, "idle_timeout")                                              \
	X(REQUEST_TIMEOUT, "request_timeout")                                \
	X(SEND_TIMEOUT, "send_timeout")                                      \
	X(BAD_REQUEST, "bad_request")                                        \
	X(TLS, "tls_error")                                                  \
	X(BODY_FAILED, "body_failed") /* a response was cut short */         \
	X(OVERLOAD, "overload") /* the limit on connections, or no memory */ \
	X(MEMORY, "memory") /* shed to keep within the budget */             \
	X(DRAIN, "drain")

enum http_close_reason {
#define X(name, label) HTTP_CLOSE_##name,
	HTTP_CLOSE_REASONS(X)
#undef X
};

struct http_connection {
	struct list link;
	struct http_server *server;
	struct stream *stream;
	struct task *task; /* the stream's owner */
	struct http_bypass *bypass; /* or NULL */
	uint64_t number; /* from 1, on each thread */
	int64_t head_since_ms; /* while a head is awaited; or else 0 */
	bool idle;
	bool from_peer; /* it is kept alive until the server stops */
	bool displaced; /* by a new connection, while idle */
};

/* Makes `task` the stream's owner. The server schedules it too, when draining begins. */
void http_connection_attach(struct http_connection *connection, struct http_server *server,
			    struct stream *stream, struct task *task);

/*
 * The connection should take no more requests, finish those it has, and close. An abort needs no
 * handling of its own: the stream fails.
 */
bool http_connection_is_draining(const struct http_connection *connection);

/* An idle connection is between requests, and may be told to drain to make room for a new one. */
void http_connection_set_idle(struct http_connection *connection, bool idle);

/* One that stays in a head for long may be failed to make room for a new one. */
void http_connection_set_in_head(struct http_connection *connection, bool in_head);

/* Closes the stream and leaves the server. If the stream has failed, that is counted instead. */
void http_connection_close(struct http_connection *connection, enum http_close_reason reason,
			   enum stream_close how);

struct http_handler *http_server_handler(const struct http_server *server);
bool http_server_is_stopping(const struct http_server *server);

/* With the defaults filled in. */
const struct http_server_options *http_server_options(const struct http_server *server);

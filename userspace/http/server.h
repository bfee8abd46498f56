/* Accepts connections on the calling thread's loop and gives their requests to a handler. */
#pragma once

#include "http/exchange.h"
#include "net/cidr.h"
#include "net/stream.h"

#define HTTP_DEFAULT_MAX_CONNECTIONS 65536U

struct http_server;

/* 0 stands for the default. */
struct http_server_options {
	int64_t head_timeout_ms; /* 10 s for a whole head; the first includes the TLS handshake */
	int64_t idle_timeout_ms; /* 75 s between requests */
	int64_t progress_timeout_ms; /* 60 s without a byte of a request body or a response moving
				      */
	int64_t tunnel_timeout_ms; /* 10 min without a byte either way */

	/*
	 * At the limit a new connection displaces one that has spent a fifth of the head
	 * timeout on a head, or else the longest idle one, or is closed.
	 */
	size_t max_connections;
	_Atomic uint64_t *turned_away; /* if set, it counts the latter */

	/* None. Clients at these addresses begin with a PROXY header. It is borrowed. */
	const struct cidr_list *proxy_senders;

	/* No limit. For all that connections and their exchanges' arenas hold or are charged. */
	size_t memory_bytes;

	/*
	 * If set, it is given each stream that negotiated h2, or that is in plaintext and begins
	 * with the HTTP/2 preface, which is left unconsumed. It becomes the stream's owner and
	 * calls http_connection_attach(), or returns false for lack of memory.
	 */
	bool (*start_http2)(struct http_server *server, struct stream *stream);
};

/* NULL for lack of memory. */
struct http_server *http_server_create(struct http_handler *handler,
				       const struct http_server_options *options);

/* Connections meet the new options when they next start a timer. */
void http_server_configure(struct http_server *server, const struct http_server_options *options);

/* Takes a socket from listener.h, even on returning false for lack of memory. `tls` may be NULL. */
bool http_server_listen(struct http_server *server, int fd, struct tls_server *tls);

/*
 * The same for other nodes, which speak only HTTP/1.1 and keep their connections until the stop.
 * Without TLS they may announce whose requests follow: see announcement.h.
 */
bool http_server_listen_for_peers(struct http_server *server, int fd, struct tls_server *tls);

/*
 * Without keep-alive, a connection closes after its next response, or once it has been idle for a
 * second.
 */
void http_server_set_keep_alive(struct http_server *server, bool keep_alive);

/*
 * Stops listening and turns keep-alive off. Connections that have yet to send a request get a
 * second to start one. `emptied` is scheduled once no connection is left.
 */
void http_server_stop(struct http_server *server, struct task *emptied);

/* After http_server_stop(): resets the connections that are left, so that `emptied` soon runs. */
void http_server_abort(struct http_server *server);

/* Includes those that are still sending their last bytes. */
size_t http_server_connection_count(const struct http_server *server);

/* It must have no connections. NULL is ignored. */
void http_server_destroy(struct http_server *server);

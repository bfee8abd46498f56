/*
 * One request and its response, as a handler sees them over any protocol. The protocol owns the
 * exchange, and all happens on one thread.
 */
#pragma once

#include "http/body.h"
#include "http/message.h"
#include "net/address.h"

struct http_exchange;

struct http_exchange_operations {
	void (*inform)(struct http_exchange *exchange, const struct http_response *response);
	void (*respond)(struct http_exchange *exchange, const struct http_response *response,
			struct body *body);
};

struct http_exchange {
	const struct http_exchange_operations *operations;
	struct arena arena; /* the handler may allocate from it too */
	struct http_request request; /* the handler may change it */

	/*
	 * NULL without one; its pieces are in memory. The first peek answers "Expect:
	 * 100-continue". For an upgrade request it is the tunnel, which waits until 101 has been
	 * sent.
	 */
	struct body *request_body;

	const struct address *client;
	bool secure;
	const struct address *peer; /* NULL unless it came to a listener for peers */
	bool takes_pipes; /* the response's body may have pieces that are in one */
	bool client_announced; /* by the peer, which passes that client's requests on unchanged */
	bool declined; /* then the handler or the protocol may set this: the peer is to answer */
	struct http_connection *reused_connection; /* a client's plaintext HTTP/1.1, or NULL */
	uint64_t body_bytes_sent;
	void *handler_state;
};

struct http_handler {
	/* A valid head has arrived. The handler responds now or later, once. */
	void (*start)(struct http_handler *handler, struct http_exchange *exchange);

	/*
	 * Follows each start exactly once, but never from inside a call that the handler made.
	 * `complete` is false if the client left or the body failed. The protocol has stopped using
	 * the response body; the handler must stop using the exchange and its request body.
	 */
	void (*finish)(struct http_handler *handler, struct http_exchange *exchange, bool complete);
};

/* Sends a 1xx other than 100 and 101, or drops it if the client cannot take it. */
static inline void http_exchange_inform(struct http_exchange *exchange,
					const struct http_response *response)
{
	exchange->operations->inform(exchange, response);
}

/*
 * The head is copied during the call; Date is added if it is missing. `body` is NULL when there is
 * none, is never read for HEAD or a status without a body, and must last until finish. Once a
 * known content_length has been consumed, the body is not asked again. With status 101 it is the
 * tunnel toward the client.
 */
static inline void http_exchange_respond(struct http_exchange *exchange,
					 const struct http_response *response, struct body *body)
{
	exchange->operations->respond(exchange, response, body);
}

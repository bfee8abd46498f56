#include "http/http1/server.h"

#include <stdlib.h>
#include <unistd.h>

#include "base/pool.h"
#include "http/announcement.h"
#include "http/bypass.h"
#include "http/http1/http1.h"
#include "http/reply.h"

#define HTTP2_PREFACE SLICE("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")

/*
 * A client that has just connected, or has just been answered, may have a request on its way. It
 * cannot tell a close from a failure, so it gets this long to ask and be told "Connection: close".
 */
#define DRAIN_GRACE_MS 1000

/* What the connection's timer is running for. */
enum wait {
	WAIT_NONE,
	WAIT_FIRST_HEAD,
	WAIT_DRAIN_GRACE,
	WAIT_IDLE,
	WAIT_HEAD,
	WAIT_BODY,
	WAIT_TUNNEL,
};

/* All that an idle connection holds, besides its stream. */
struct connection {
	struct http_connection base;
	struct task task;
	struct timer timer;
	enum wait wait;
	bool has_served;
	int64_t idle_since_ms;
	struct address announced; /* of the family AF_UNSPEC until a peer names a client */
	struct transaction *transaction;
};

/* One request, from its first byte to the end of its response. */
struct transaction {
	struct http_exchange exchange;
	struct connection *connection;
	struct http1_reader reader;
	struct http1_writer writer;
	struct body request_body; /* the reader's, plus Expect, upgrades and the timeout */
	struct body *response_body;

	/* The handler may change the request. */
	enum http_version version;
	bool is_head, may_upgrade;

	bool started, responded, keep_alive, tunnel;
};

static const struct http_server_options *options_of(const struct connection *connection)
{
	return http_server_options(connection->base.server);
}

static void start_waiting(struct connection *connection, enum wait wait, int64_t timeout_ms)
{
	connection->wait = wait;
	timer_start(&connection->timer, timeout_ms);
}

/* A running timer is left to run: the next start then only has to postpone it. */
static void stop_waiting(struct connection *connection)
{
	connection->wait = WAIT_NONE;
}

static bool has_timed_out(const struct connection *connection)
{
	return connection->wait != WAIT_NONE && timer_has_expired(&connection->timer);
}

static void note_tunnel_activity(struct connection *connection)
{
	start_waiting(connection, WAIT_TUNNEL, options_of(connection)->tunnel_timeout_ms);
}

static bool write_head(struct transaction *transaction, const struct http_response *response,
		       bool keep_alive)
{
	return http1_write_response(&transaction->writer, response, transaction->version,
				    transaction->is_head, keep_alive);
}

static enum body_status peek_request_body(struct body *body, size_t limit, struct body_piece *piece)
{
	struct transaction *transaction = CONTAINER_OF(body, struct transaction, request_body);
	struct connection *connection = transaction->connection;
	struct http1_reader *reader = &transaction->reader;

	if (transaction->may_upgrade && !transaction->responded)
		return BODY_WAIT;
	if (reader->parser.expects_continue && !transaction->responded)
		write_head(transaction, &(struct http_response){ .status = 100 }, true);
	reader->parser.expects_continue = false;

	enum body_status status = body_peek(&reader->body, limit, piece);

	if (transaction->tunnel) {
		if (status == BODY_END || status == BODY_FAILED)
			task_schedule(&connection->task);
	} else if (status != BODY_WAIT) {
		stop_waiting(connection);
	} else if (connection->wait != WAIT_BODY) {
		start_waiting(connection, WAIT_BODY, options_of(connection)->progress_timeout_ms);
	}
	return status;
}

static void consume_request_body(struct body *body, size_t count)
{
	struct transaction *transaction = CONTAINER_OF(body, struct transaction, request_body);

	body_consume(&transaction->reader.body, count);
	if (transaction->tunnel && count)
		note_tunnel_activity(transaction->connection);
}

static void inform(struct http_exchange *exchange, const struct http_response *response)
{
	struct transaction *transaction = CONTAINER_OF(exchange, struct transaction, exchange);

	if (transaction->version == HTTP_VERSION_1_1 && !transaction->responded &&
	    !exchange->client_announced && stream_room(transaction->writer.stream))
		write_head(transaction, response, true);
}

/* The next request can be found only if all of this one's body has arrived. */
static bool can_keep_alive(const struct transaction *transaction)
{
	const struct http1_parser *parser = &transaction->reader.parser;
	size_t arrived = stream_peek(transaction->reader.stream).length;

	return parser->keep_alive && !http_connection_is_draining(&transaction->connection->base) &&
	       (parser->complete ||
		(parser->framing == HTTP1_LENGTH && parser->data_left <= arrived));
}

/* A peer's kernel cannot pass on the end of a connection, so the peer answers those too. */
static bool decline(struct transaction *transaction)
{
	struct http_exchange *exchange = &transaction->exchange;
	char mark[HTTP_MARK_BYTES];

	transaction->keep_alive = can_keep_alive(transaction);
	exchange->declined |= !transaction->keep_alive;
	transaction->writer.marks_length = !exchange->declined;
	if (!exchange->declined)
		return false;
	http_mark(mark, 0);
	stream_write(transaction->writer.stream, slice_make(mark, sizeof(mark)));
	transaction->writer.complete = true;
	task_schedule(&transaction->connection->task);
	return true;
}

static void respond(struct http_exchange *exchange, const struct http_response *response,
		    struct body *body)
{
	struct transaction *transaction = CONTAINER_OF(exchange, struct transaction, exchange);
	struct connection *connection = transaction->connection;

	assert(!transaction->responded);
	transaction->responded = true;
	if (exchange->client_announced && decline(transaction))
		return;
	transaction->keep_alive = write_head(transaction, response, can_keep_alive(transaction));
	transaction->response_body = body;
	if (body)
		body->consumer = &connection->task;
	if (response->status == 101) {
		transaction->tunnel = true;
		http1_reader_start_tunnel(&transaction->reader);
		note_tunnel_activity(connection);
	}
	if (transaction->may_upgrade)
		body_wake(&transaction->request_body);
	task_schedule(&connection->task);
}

static struct transaction *create_transaction(struct connection *connection)
{
	static const struct http_exchange_operations operations = { inform, respond };
	struct transaction *transaction = pool_take(sizeof(*transaction));
	struct stream *stream = connection->base.stream;

	if (!transaction)
		return NULL;
	*transaction = (struct transaction){
		.exchange = { .operations = &operations,
			      .client = stream_peer(stream),
			      .secure = stream_is_secure(stream),
			      .takes_pipes = !stream_is_secure(stream) },
		.connection = connection,
		.request_body = { peek_request_body, consume_request_body, NULL },
		.version = HTTP_VERSION_1_1,
	};
	arena_init(&transaction->exchange.arena, HTTP_ARENA_BYTES);
	transaction->exchange.arena.account = stream_account(stream);
	arena_charge(&transaction->exchange.arena, 0, pool_round(sizeof(*transaction)));
	http1_reader_init(&transaction->reader, stream);
	http1_writer_init(&transaction->writer, stream);
	return transaction;
}

static void finish_exchange(struct transaction *transaction, bool complete)
{
	struct http_handler *handler = http_server_handler(transaction->connection->base.server);

	if (!transaction->started)
		return;
	transaction->started = false;
	if (transaction->response_body)
		transaction->response_body->consumer = NULL;
	handler->finish(handler, &transaction->exchange, complete);
}

static void end_transaction(struct connection *connection)
{
	struct transaction *transaction = connection->transaction;

	if (!transaction)
		return;
	finish_exchange(transaction, false);
	arena_release(&transaction->exchange.arena);
	pool_give(transaction, sizeof(*transaction));
	connection->transaction = NULL;
}

static void destroy(struct connection *connection)
{
	end_transaction(connection);
	timer_stop(&connection->timer);
	task_cancel(&connection->task);
	free(connection);
}

/* False, as are all the steps below once the connection has to wait or is gone. */
static bool close_connection(struct connection *connection, enum http_close_reason reason,
			     enum stream_close how)
{
	end_transaction(connection);
	if (connection->base.bypass)
		connection->base.bypass->destroy(connection->base.bypass);
	http_connection_close(&connection->base, reason, how);
	destroy(connection);
	return false;
}

/* Ends a response early, in a way that the client can tell. */
static bool cut_response(struct connection *connection, enum http_close_reason reason)
{
	bool unframed = connection->transaction->writer.framing == HTTP1_UNTIL_CLOSE;

	return close_connection(connection, reason, unframed ? STREAM_RESET : STREAM_LINGER);
}

static bool refuse(struct connection *connection, const struct http1_fault *fault,
		   enum http_close_reason reason)
{
	struct transaction *transaction = connection->transaction;
	struct http_response response;
	struct body *body = http_reply_init(&response, &transaction->exchange.arena, fault->status,
					    fault->token, slice_from_string(fault->text));

	write_head(transaction, &response, false);
	http1_write_body(&transaction->writer, body);
	return close_connection(connection, reason, STREAM_LINGER);
}

static bool time_out_request(struct connection *connection)
{
	static const struct http1_fault timeout = { 408, "request-timeout",
						    "the request did not arrive in time" };

	if (connection->transaction->responded)
		return cut_response(connection, HTTP_CLOSE_REQUEST_TIMEOUT);
	return refuse(connection, &timeout, HTTP_CLOSE_REQUEST_TIMEOUT);
}

static bool hand_to_http2(struct connection *connection)
{
	struct http_server *server = connection->base.server;

	if (!options_of(connection)->start_http2(server, connection->base.stream))
		return close_connection(connection, HTTP_CLOSE_OVERLOAD, STREAM_RESET);
	list_remove(&connection->base.link);
	destroy(connection);
	return false;
}

/* Shortens the wait for a request, or ends it. A peer repeats a request that met a close. */
static bool allow_for_drain(struct connection *connection)
{
	const struct http_connection *base = &connection->base;
	int64_t left_ms = DRAIN_GRACE_MS;

	if (connection->wait == WAIT_DRAIN_GRACE)
		return !has_timed_out(connection) && !base->displaced;
	if (connection->has_served)
		left_ms -= loop_now_ms() - connection->idle_since_ms;
	if (base->displaced || left_ms <= 0 || (connection->has_served && base->from_peer))
		return false;
	if (connection->has_served || http_server_is_stopping(base->server))
		start_waiting(connection, WAIT_DRAIN_GRACE, left_ms);
	return true;
}

/* No byte of a request is here. */
static bool await_request(struct connection *connection)
{
	bool draining = http_connection_is_draining(&connection->base);

	if (stream_input(connection->base.stream) != STREAM_INPUT_OPEN)
		return close_connection(connection, HTTP_CLOSE_CLIENT, STREAM_FLUSH);
	if (connection->wait == WAIT_NONE)
		connection->idle_since_ms = loop_now_ms();
	if (!draining && connection->wait == WAIT_DRAIN_GRACE)
		stop_waiting(connection);
	if (draining && !allow_for_drain(connection))
		return close_connection(connection, HTTP_CLOSE_DRAIN, STREAM_FLUSH);
	if (has_timed_out(connection))
		return close_connection(connection, HTTP_CLOSE_IDLE, STREAM_FLUSH);
	if (connection->wait == WAIT_NONE ||
	    (connection->wait == WAIT_FIRST_HEAD && connection->announced.any.sa_family))
		start_waiting(connection, WAIT_IDLE, options_of(connection)->idle_timeout_ms);
	http_connection_set_idle(&connection->base, connection->has_served);
	return false;
}

static bool await_rest_of_head(struct connection *connection)
{
	if (connection->wait != WAIT_FIRST_HEAD && connection->wait != WAIT_HEAD)
		start_waiting(connection, WAIT_HEAD, options_of(connection)->head_timeout_ms);
	http_connection_set_in_head(&connection->base, true);
	return has_timed_out(connection) && time_out_request(connection);
}

static void start_exchange(struct connection *connection)
{
	struct http_handler *handler = http_server_handler(connection->base.server);
	struct transaction *transaction = connection->transaction;
	struct http_exchange *exchange = &transaction->exchange;

	stop_waiting(connection);
	if (connection->has_served && !connection->base.from_peer && !exchange->secure &&
	    exchange->request.version == HTTP_VERSION_1_1)
		exchange->reused_connection = &connection->base;
	connection->has_served = true;
	transaction->version = exchange->request.version;
	transaction->is_head = http_request_is(&exchange->request, "HEAD");
	transaction->may_upgrade = exchange->request.upgrade.length;
	if (exchange->request.content_length || transaction->may_upgrade)
		exchange->request_body = &transaction->request_body;
	if (connection->base.from_peer)
		exchange->peer = stream_peer(connection->base.stream);
	exchange->client_announced = connection->announced.any.sa_family != AF_UNSPEC;
	if (exchange->client_announced)
		exchange->client = &connection->announced;
	http_connection_set_in_head(&connection->base, false);
	transaction->started = true;
	exchange->request.connection = connection->base.number;
	handler->start(handler, exchange);
}

/* Whether the input is, or may still become, the preface of HTTP/2 with prior knowledge. */
static bool resembles_http2(const struct connection *connection, struct slice input)
{
	struct stream *stream = connection->base.stream;

	input.length = MIN(input.length, HTTP2_PREFACE.length);
	return !connection->has_served && !connection->base.from_peer &&
	       options_of(connection)->start_http2 && !stream_is_secure(stream) &&
	       stream_input(stream) == STREAM_INPUT_OPEN && slice_starts_with(HTTP2_PREFACE, input);
}

/* Old clients put an empty line after a body (RFC 9112, section 2.2). Returns what is left. */
static struct slice skip_empty_lines(struct stream *stream)
{
	while (slice_starts_with(stream_peek(stream), SLICE("\r\n")))
		stream_consume(stream, 2);
	return slice_equal(stream_peek(stream), SLICE("\r")) ? SLICE("") : stream_peek(stream);
}

static bool read_head(struct connection *connection)
{
	struct stream *stream = connection->base.stream;
	bool announcing = connection->base.from_peer && !stream_is_secure(stream) &&
			  http_take_announcements(stream, &connection->announced) == HTTP1_MORE;
	struct slice input = skip_empty_lines(stream);

	if (!connection->has_served && stream_negotiated_http2(stream) &&
	    options_of(connection)->start_http2)
		return hand_to_http2(connection);
	if (!input.length)
		return await_request(connection);
	http_connection_set_idle(&connection->base, false);

	/* A client that pipelines without reading is held up here, under the send timeout. */
	if (!stream_room(stream)) {
		stop_waiting(connection);
		return false;
	}
	if (!connection->transaction && !(connection->transaction = create_transaction(connection)))
		return close_connection(connection, HTTP_CLOSE_OVERLOAD, STREAM_RESET);
	if (announcing)
		return await_rest_of_head(connection);
	if (resembles_http2(connection, input))
		return input.length < HTTP2_PREFACE.length ? await_rest_of_head(connection)
							   : hand_to_http2(connection);

	struct transaction *transaction = connection->transaction;
	enum http1_result result = http1_read_request(
		&transaction->reader, &transaction->exchange.request, &transaction->exchange.arena);

	if (result == HTTP1_DONE) {
		start_exchange(connection);
		return true;
	}
	if (result == HTTP1_MORE)
		return await_rest_of_head(connection);
	return refuse(connection, transaction->reader.parser.fault, HTTP_CLOSE_BAD_REQUEST);
}

static bool complete_response(struct connection *connection)
{
	struct transaction *transaction = connection->transaction;
	const struct http1_parser *parser = &transaction->reader.parser;

	finish_exchange(transaction, true);

	bool read_all = parser->complete || http1_reader_discard(&transaction->reader);

	if (transaction->keep_alive && read_all) {
		end_transaction(connection);
		stop_waiting(connection);
		return true;
	}

	/* A client that asked for the close and has sent everything will send nothing more. */
	enum stream_close how = read_all && !parser->keep_alive ? STREAM_FLUSH : STREAM_LINGER;

	if (parser->fault)
		return close_connection(connection, HTTP_CLOSE_BAD_REQUEST, how);
	if (parser->keep_alive && http_connection_is_draining(&connection->base))
		return close_connection(connection, HTTP_CLOSE_DRAIN, how);
	return close_connection(connection, HTTP_CLOSE_FINISHED, how);
}

static bool send_response(struct connection *connection)
{
	struct transaction *transaction = connection->transaction;
	const struct http1_parser *parser = &transaction->reader.parser;
	enum body_status status =
		http1_write_body(&transaction->writer, transaction->response_body);

	if (transaction->tunnel &&
	    transaction->exchange.body_bytes_sent != transaction->writer.body_bytes)
		note_tunnel_activity(connection);
	transaction->exchange.body_bytes_sent = transaction->writer.body_bytes;
	if (status == BODY_FAILED)
		return cut_response(connection, HTTP_CLOSE_BODY_FAILED);
	if (transaction->tunnel && parser->fault)
		return close_connection(connection, HTTP_CLOSE_CLIENT, STREAM_FLUSH);
	if (status == BODY_WAIT || (transaction->tunnel && !parser->complete))
		return false;
	return complete_response(connection);
}

static bool run_exchange(struct connection *connection)
{
	struct transaction *transaction = connection->transaction;

	transaction->reader.body.consumer = transaction->request_body.consumer;
	http1_reader_wake(&transaction->reader);
	if (connection->wait == WAIT_BODY && !transaction->reader.starved)
		stop_waiting(connection);
	if (has_timed_out(connection))
		return transaction->tunnel ? cut_response(connection, HTTP_CLOSE_IDLE)
					   : time_out_request(connection);
	if (transaction->responded)
		return send_response(connection);

	/*
	 * A client that has left looks like one that has half-closed, until it is sent something:
	 * then it answers with a reset.
	 */
	if (stream_input(connection->base.stream) != STREAM_INPUT_OPEN &&
	    !transaction->exchange.client_announced)
		http1_begin_status_line(&transaction->writer);
	return false;
}

static bool run_bypass(struct connection *connection)
{
	switch (connection->base.bypass->run(connection->base.bypass)) {
	case HTTP_BYPASS_ACTIVE:
		stop_waiting(connection);
		return false;
	case HTTP_BYPASS_IDLE:
		return close_connection(connection, HTTP_CLOSE_IDLE, STREAM_FLUSH);
	case HTTP_BYPASS_STALLED:
		return close_connection(connection, HTTP_CLOSE_SEND_TIMEOUT, STREAM_RESET);
	case HTTP_BYPASS_CUT:
		return close_connection(connection, HTTP_CLOSE_BODY_FAILED, STREAM_RESET);
	default:
		return read_head(connection);
	}
}

static bool step(struct connection *connection)
{
	if (stream_error(connection->base.stream))
		return close_connection(connection, HTTP_CLOSE_CLIENT, STREAM_RESET);
	if (connection->transaction && connection->transaction->started)
		return run_exchange(connection);
	if (connection->base.bypass && !connection->transaction)
		return run_bypass(connection);
	return read_head(connection);
}

static void run(struct task *task)
{
	while (step(CONTAINER_OF(task, struct connection, task)))
		;
}

static bool sends_proxy_header(const struct http_server *server, const struct address *peer)
{
	const struct cidr_list *senders = http_server_options(server)->proxy_senders;
	struct ip ip = ip_from_address(peer);

	return senders && cidr_list_has(senders, &ip);
}

bool http1_server_accept(struct http_server *server, int fd, const struct address *peer,
			 struct tls_server *tls, bool for_peers, struct stream_group *group)
{
	struct connection *connection = calloc(1, sizeof(*connection));

	if (!connection) {
		close(fd);
		return false;
	}

	struct stream *stream = stream_accept(fd, peer, tls, group, &connection->task);

	if (!stream) {
		free(connection);
		return false;
	}
	if (for_peers)
		stream_limit_unsent(stream);
	else if (sends_proxy_header(server, peer))
		stream_expect_proxy_header(stream);
	task_init(&connection->task, run);
	timer_init(&connection->timer, &connection->task);
	http_connection_attach(&connection->base, server, stream, &connection->task);
	connection->base.from_peer = for_peers;
	http_connection_set_in_head(&connection->base, !for_peers);
	start_waiting(connection, WAIT_FIRST_HEAD, options_of(connection)->head_timeout_ms);
	return true;
}

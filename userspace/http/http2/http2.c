/* An HTTP/2 connection: frames in and out, the limits on them, timeouts and GOAWAY. */
#include "http/http2/http2.h"

#include <pthread.h>
#include <stdlib.h>

#include "base/metrics.h"
#include "http/http2/allocator.h"
#include "http/http2/exchange.h"

#define MAX_STREAMS 128
#define MAX_CONTINUATIONS 16
#define STREAM_WINDOW_BYTES (256 * KIB)
#define CONNECTION_WINDOW_BYTES MIB
#define WINDOW_UPDATE_BYTES (64 * KIB)

/* A frame that brings no request nearer its end costs one credit. Time and responses earn them. */
#define MAX_CREDIT 1000
#define MS_PER_CREDIT 10
#define CREDIT_PER_RESPONSE 2

/* How long a draining connection waits for requests that are already on their way. */
#define DRAIN_GRACE_MS 1000

METRIC_COUNTER(floods, "ringside_http2_floods_total", "",
	       "HTTP/2 connections closed for too many resets, pings or other idle frames.");

enum drain_stage {
	DRAIN_NONE,
	DRAIN_WAITING, /* for a first request, which a GOAWAY would keep the client from sending */
	DRAIN_ANNOUNCED, /* by a GOAWAY that refuses nothing, then a PING to time the round trip */
	DRAIN_FINAL,
};

struct http2_connection {
	struct http2_session session;
	struct task task;
	struct timer head_timer, idle_timer, drain_timer;
	struct http2_exchange *receiving; /* the one whose head is arriving */
	bool has_had_request, is_idle, ping_answered;
	enum drain_stage drain;
	int64_t credit, credited_ms;

	bool ending; /* it closes at the end of this run */
	bool broken; /* nghttp2 may only be deleted */
	enum http_close_reason reason;
};

static nghttp2_session_callbacks *callbacks;
static nghttp2_option *settings;

static const struct http_server_options *options_of(const struct http2_connection *connection)
{
	return http_server_options(connection->session.connection.server);
}

static void end(struct http2_connection *connection, enum http_close_reason reason)
{
	if (!connection->ending)
		connection->reason = reason;
	connection->ending = true;
}

static void end_with_goaway(struct http2_connection *connection, enum http_close_reason reason,
			    uint32_t code)
{
	nghttp2_session_terminate_session(connection->session.library, code);
	end(connection, reason);
}

/* Debt is final. */
static void add_credit(struct http2_connection *connection, int64_t amount)
{
	int64_t earned = (loop_now_ms() - connection->credited_ms) / MS_PER_CREDIT;

	if (connection->credit < 0)
		return;
	connection->credited_ms += earned * MS_PER_CREDIT;
	connection->credit = MIN(connection->credit + earned, MAX_CREDIT) + amount;
}

static struct http2_exchange *exchange_of(nghttp2_session *library, int32_t id)
{
	return id ? nghttp2_session_get_stream_user_data(library, id) : NULL;
}

static bool ends_stream(const nghttp2_frame *frame)
{
	return (frame->hd.type == NGHTTP2_HEADERS || frame->hd.type == NGHTTP2_DATA) &&
	       frame->hd.flags & NGHTTP2_FLAG_END_STREAM;
}

static int on_begin_frame(nghttp2_session *library, const nghttp2_frame_hd *header, void *context)
{
	bool carries_data = header->type == NGHTTP2_DATA &&
			    (header->length || header->flags & NGHTTP2_FLAG_END_STREAM);

	(void)library;
	if (!carries_data && header->type != NGHTTP2_HEADERS &&
	    header->type != NGHTTP2_CONTINUATION && header->type != NGHTTP2_WINDOW_UPDATE)
		add_credit(context, -1);
	return 0;
}

static int on_invalid_frame(nghttp2_session *library, const nghttp2_frame *frame, int error,
			    void *context)
{
	(void)library, (void)frame, (void)error;
	add_credit(context, -1);
	return 0;
}

static void stop_receiving_head(struct http2_connection *connection)
{
	connection->receiving = NULL;
	timer_stop(&connection->head_timer);
}

static int on_begin_headers(nghttp2_session *library, const nghttp2_frame *frame, void *context)
{
	struct http2_connection *connection = context;
	struct http2_exchange *exchange = NULL;

	stop_receiving_head(connection);
	if (frame->headers.cat != NGHTTP2_HCAT_REQUEST)
		return 0;
	if (connection->credit >= 0)
		exchange = http2_exchange_create(&connection->session, frame->hd.stream_id);
	if (!exchange)
		return NGHTTP2_ERR_TEMPORAL_CALLBACK_FAILURE;
	nghttp2_session_set_stream_user_data(library, exchange->id, exchange);
	connection->receiving = exchange;
	timer_start(&connection->head_timer, options_of(connection)->head_timeout_ms);
	return 0;
}

static int on_header(nghttp2_session *library, const nghttp2_frame *frame, const uint8_t *name,
		     size_t name_length, const uint8_t *value, size_t value_length, uint8_t flags,
		     void *context)
{
	struct http2_connection *connection = context;

	(void)library, (void)frame, (void)flags;
	if (connection->receiving)
		http2_exchange_add_field(connection->receiving, slice_make(name, name_length),
					 slice_make(value, value_length));
	return 0;
}

static int on_data(nghttp2_session *library, uint8_t flags, int32_t id, const uint8_t *data,
		   size_t length, void *context)
{
	struct http2_exchange *exchange = exchange_of(library, id);

	(void)flags, (void)context;
	if (exchange)
		http2_exchange_add_data(exchange, slice_make(data, length));
	return 0;
}

static int on_frame(nghttp2_session *library, const nghttp2_frame *frame, void *context)
{
	struct http2_connection *connection = context;
	struct http2_exchange *exchange = exchange_of(library, frame->hd.stream_id);

	if (frame->hd.type == NGHTTP2_PING && frame->hd.flags & NGHTTP2_FLAG_ACK)
		connection->ping_answered = connection->drain == DRAIN_ANNOUNCED;
	if (!exchange)
		return 0;
	if (exchange == connection->receiving && frame->hd.type == NGHTTP2_HEADERS) {
		stop_receiving_head(connection);
		connection->has_had_request = true;
		connection->is_idle = false;
		http_connection_set_idle(&connection->session.connection, false);
		http_connection_set_in_head(&connection->session.connection, false);
		timer_stop(&connection->idle_timer);
		http2_exchange_end_head(exchange);
	}
	if (ends_stream(frame))
		http2_exchange_end_request(exchange);
	return 0;
}

static bool blames_client(uint32_t code)
{
	return code != NGHTTP2_NO_ERROR && code != NGHTTP2_INTERNAL_ERROR && code != NGHTTP2_CANCEL;
}

static int on_frame_sent(nghttp2_session *library, const nghttp2_frame *frame, void *context)
{
	struct http2_connection *connection = context;
	struct http2_exchange *exchange = exchange_of(library, frame->hd.stream_id);

	/* The client may have reset the stream between the frames of a long head. */
	if (ends_stream(frame) && exchange) {
		add_credit(connection, CREDIT_PER_RESPONSE);
		http2_exchange_end_response(exchange);
	} else if (frame->hd.type == NGHTTP2_RST_STREAM) {
		/* Making us reset its streams serves a flooder as well as doing it itself. */
		if (blames_client(frame->rst_stream.error_code))
			add_credit(connection, -1);
	} else if (frame->hd.type == NGHTTP2_GOAWAY) {
		if (blames_client(frame->goaway.error_code))
			end(connection, HTTP_CLOSE_BAD_REQUEST);

		/* Submitted any earlier, the PING would overtake the GOAWAY. */
		else if (connection->drain == DRAIN_ANNOUNCED)
			nghttp2_submit_ping(library, NGHTTP2_FLAG_NONE, NULL);
	}
	return 0;
}

static int on_frame_not_sent(nghttp2_session *library, const nghttp2_frame *frame, int error,
			     void *context)
{
	struct http2_exchange *exchange = exchange_of(library, frame->hd.stream_id);

	(void)context;
	if (exchange && error == NGHTTP2_ERR_FRAME_SIZE_ERROR)
		http2_exchange_reset(exchange, NGHTTP2_INTERNAL_ERROR);
	return 0;
}

static int on_stream_close(nghttp2_session *library, int32_t id, uint32_t code, void *context)
{
	struct http2_connection *connection = context;
	struct http2_exchange *exchange = exchange_of(library, id);

	(void)code;
	if (!exchange)
		return 0;
	if (exchange == connection->receiving)
		stop_receiving_head(connection);
	http2_exchange_close(exchange);
	return 0;
}

/* Larger frames save system calls only where each has its own. nghttp2 applies the windows. */
static ssize_t choose_data_length(nghttp2_session *library, uint8_t type, int32_t id,
				  int32_t connection_window, int32_t stream_window,
				  uint32_t max_frame_bytes, void *context)
{
	struct http2_connection *connection = context;
	const struct stream *stream = connection->session.connection.stream;

	(void)type, (void)connection_window, (void)stream_window;
	if (max_frame_bytes == HTTP2_DEFAULT_FRAME_BYTES || !stream_avoids_copies(stream))
		return HTTP2_DEFAULT_FRAME_BYTES;

	const struct http2_exchange *exchange = exchange_of(library, id);

	return (ssize_t)stream_frame_appetite(stream,
					      MIN(max_frame_bytes, exchange->response.left));
}

/* The frame has been sent already. There is never padding, as no callback asks for any. */
static int on_data_sent(nghttp2_session *library, nghttp2_frame *frame, const uint8_t *header,
			size_t length, nghttp2_data_source *source, void *context)
{
	struct http2_connection *connection = context;

	(void)library, (void)frame, (void)header, (void)length, (void)source;
	return stream_room(connection->session.connection.stream) ? 0 : NGHTTP2_ERR_PAUSE;
}

static void receive(struct http2_connection *connection)
{
	struct stream *stream = connection->session.connection.stream;
	struct slice input = stream_peek(stream);

	if (!input.length || stream_error(stream) == STREAM_SHED)
		return;

	ssize_t result = nghttp2_session_mem_recv(connection->session.library,
						  (const uint8_t *)input.data, input.length);

	stream_consume(stream, input.length);
	if (result < 0) {
		connection->broken = true;
		end(connection,
		    result == NGHTTP2_ERR_NOMEM ? HTTP_CLOSE_OVERLOAD : HTTP_CLOSE_BAD_REQUEST);
	}
}

/*
 * nghttp2 would wait until half the window can be given back, which is never while stalled uploads
 * hold the other half.
 */
static void open_window(const struct http2_session *session)
{
	int64_t freed = nghttp2_session_get_effective_recv_data_length(session->library) -
			(int64_t)session->upload_bytes;

	if (freed >= (int64_t)WINDOW_UPDATE_BYTES ||
	    (freed > 0 && nghttp2_session_get_local_window_size(session->library) == 0))
		nghttp2_submit_window_update(session->library, NGHTTP2_FLAG_NONE, 0,
					     (int32_t)freed);
}

/* Frames are made only as the stream has room, so a client that reads nothing costs little. */
static void transmit(struct http2_connection *connection)
{
	struct stream *stream = connection->session.connection.stream;

	open_window(&connection->session);
	while (stream_room(stream)) {
		const uint8_t *bytes;
		ssize_t length = nghttp2_session_mem_send(connection->session.library, &bytes);

		if (length < 0)
			end(connection, HTTP_CLOSE_OVERLOAD);
		if (length <= 0)
			return;
		stream_write(stream, slice_make(bytes, (size_t)length));
	}
}

static void drain(struct http2_connection *connection)
{
	nghttp2_session *library = connection->session.library;
	bool is_due = timer_has_expired(&connection->drain_timer) || connection->ping_answered ||
		      connection->session.connection.displaced;

	if (connection->drain == DRAIN_FINAL)
		return;
	if (is_due) {
		nghttp2_submit_goaway(library, NGHTTP2_FLAG_NONE,
				      nghttp2_session_get_last_proc_stream_id(library),
				      NGHTTP2_NO_ERROR, NULL, 0);
		connection->drain = DRAIN_FINAL;
		return;
	}

	enum drain_stage stage = connection->has_had_request ? DRAIN_ANNOUNCED : DRAIN_WAITING;

	if (stage == connection->drain)
		return;
	connection->drain = stage;
	timer_start(&connection->drain_timer, DRAIN_GRACE_MS);
	if (stage == DRAIN_ANNOUNCED)
		nghttp2_submit_shutdown_notice(library);
}

static void enforce_limits(struct http2_connection *connection)
{
	if (connection->credit < 0) {
		metric_add(&floods, 1);
		end_with_goaway(connection, HTTP_CLOSE_BAD_REQUEST, NGHTTP2_ENHANCE_YOUR_CALM);
	} else if (timer_has_expired(&connection->head_timer)) {
		end_with_goaway(connection, HTTP_CLOSE_REQUEST_TIMEOUT, NGHTTP2_NO_ERROR);
	} else if (timer_has_expired(&connection->idle_timer)) {
		end_with_goaway(connection, HTTP_CLOSE_IDLE, NGHTTP2_NO_ERROR);
	} else if (connection->drain ||
		   http_connection_is_draining(&connection->session.connection)) {
		drain(connection);
	}
}

static void check_for_end(struct http2_connection *connection)
{
	const struct http2_session *session = &connection->session;
	const struct stream *stream = session->connection.stream;

	if (stream_error(stream) != STREAM_OK || stream_input(stream) != STREAM_INPUT_OPEN)
		end(connection, HTTP_CLOSE_CLIENT);
	else if (!nghttp2_session_want_read(session->library) &&
		 !nghttp2_session_want_write(session->library))
		end(connection, connection->drain ? HTTP_CLOSE_DRAIN : HTTP_CLOSE_CLIENT);
}

/* Only a whole request ends idleness: pings and the like do not keep a connection open. */
static void note_idleness(struct http2_connection *connection)
{
	if (connection->is_idle || !connection->has_had_request ||
	    !list_is_empty(&connection->session.exchanges))
		return;
	connection->is_idle = true;
	http_connection_set_idle(&connection->session.connection, true);
	timer_start(&connection->idle_timer, options_of(connection)->idle_timeout_ms);
}

static void destroy(struct http2_connection *connection)
{
	http2_exchange_abort_all(&connection->session);
	nghttp2_session_del(connection->session.library);
	http_connection_close(&connection->session.connection, connection->reason, STREAM_LINGER);
	timer_stop(&connection->head_timer);
	timer_stop(&connection->idle_timer);
	timer_stop(&connection->drain_timer);
	task_cancel(&connection->task);
	free(connection);
}

static void connection_run(struct task *task)
{
	struct http2_connection *connection = CONTAINER_OF(task, struct http2_connection, task);

	receive(connection);
	if (!connection->broken) {
		enforce_limits(connection);
		transmit(connection);
		check_for_end(connection);
	}
	if (connection->ending)
		destroy(connection);
	else
		note_idleness(connection);
}

/* Without memory for these, every connection is refused. */
static void configure_library(void)
{
	if (nghttp2_session_callbacks_new(&callbacks) || nghttp2_option_new(&settings))
		return;
	nghttp2_session_callbacks_set_on_begin_frame_callback(callbacks, on_begin_frame);
	nghttp2_session_callbacks_set_on_invalid_frame_recv_callback(callbacks, on_invalid_frame);
	nghttp2_session_callbacks_set_on_begin_headers_callback(callbacks, on_begin_headers);
	nghttp2_session_callbacks_set_on_header_callback(callbacks, on_header);
	nghttp2_session_callbacks_set_on_data_chunk_recv_callback(callbacks, on_data);
	nghttp2_session_callbacks_set_on_frame_recv_callback(callbacks, on_frame);
	nghttp2_session_callbacks_set_on_frame_send_callback(callbacks, on_frame_sent);
	nghttp2_session_callbacks_set_on_frame_not_send_callback(callbacks, on_frame_not_sent);
	nghttp2_session_callbacks_set_on_stream_close_callback(callbacks, on_stream_close);
	nghttp2_session_callbacks_set_send_data_callback(callbacks, on_data_sent);
	nghttp2_session_callbacks_set_data_source_read_length_callback(callbacks,
								       choose_data_length);

	nghttp2_option_set_no_auto_window_update(settings, 1);
	nghttp2_option_set_no_closed_streams(settings, 1);
	nghttp2_option_set_max_continuations(settings, MAX_CONTINUATIONS);
	nghttp2_option_set_max_send_header_block_length(settings, 2 * HTTP_MAX_HEAD_BYTES);

	/* Looser than the credit, which lets a busy client reset more and tells a flooder why. */
	nghttp2_option_set_max_outbound_ack(settings, 16 * (size_t)MAX_CREDIT);
	nghttp2_option_set_stream_reset_rate_limit(settings, UINT32_MAX, UINT32_MAX);
}

static bool greet(nghttp2_session *library)
{
	static const nghttp2_settings_entry entries[] = {
		{ NGHTTP2_SETTINGS_MAX_CONCURRENT_STREAMS, MAX_STREAMS },
		{ NGHTTP2_SETTINGS_INITIAL_WINDOW_SIZE, STREAM_WINDOW_BYTES },
		{ NGHTTP2_SETTINGS_MAX_HEADER_LIST_SIZE, HTTP_MAX_HEAD_BYTES },
	};

	return !nghttp2_submit_settings(library, NGHTTP2_FLAG_NONE, entries,
					ARRAY_LENGTH(entries)) &&
	       !nghttp2_session_set_local_window_size(library, NGHTTP2_FLAG_NONE, 0,
						      CONNECTION_WINDOW_BYTES);
}

bool http2_start(struct http_server *server, struct stream *stream)
{
	static pthread_once_t configured = PTHREAD_ONCE_INIT;
	struct http2_connection *connection = calloc(1, sizeof(*connection));
	nghttp2_mem allocator = http2_allocator(stream_account(stream));
	nghttp2_session *library = NULL;

	pthread_once(&configured, configure_library);
	if (!connection || !settings ||
	    nghttp2_session_server_new3(&library, callbacks, connection, settings, &allocator)) {
		free(connection);
		return false;
	}
	if (!greet(library)) {
		nghttp2_session_del(library);
		free(connection);
		return false;
	}
	connection->session.library = library;
	connection->credit = MAX_CREDIT;
	list_init(&connection->session.exchanges);
	task_init(&connection->task, connection_run);
	timer_init(&connection->head_timer, &connection->task);
	timer_init(&connection->idle_timer, &connection->task);
	timer_init(&connection->drain_timer, &connection->task);
	http_connection_attach(&connection->session.connection, server, stream, &connection->task);
	http_connection_set_in_head(&connection->session.connection, true);
	timer_start(&connection->idle_timer, options_of(connection)->head_timeout_ms);
	task_schedule(&connection->task);
	return true;
}

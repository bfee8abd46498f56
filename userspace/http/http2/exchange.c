#include "http/http2/exchange.h"

#include "base/clock.h"
#include "base/decimal.h"
#include "base/metrics.h"
#include "base/pool.h"
#include "http/date.h"
#include "http/reply.h"

/* HPACK lets a few bytes on the wire stand for a whole head, on each of many streams. */
#define MAX_SESSION_HEAD_BYTES (2 * MIB)

METRIC_COUNTER(stalled_streams, "ringside_http2_stalled_streams_total", "",
	       "HTTP/2 streams reset because the client neither sent nor accepted a body.");

static bool is_live(const struct http2_exchange *exchange)
{
	return !exchange->closed && !exchange->reset;
}

static void flush_soon(const struct http2_exchange *exchange)
{
	task_schedule(exchange->session->connection.task);
}

static int64_t progress_timeout_ms(const struct http2_exchange *exchange)
{
	return http_server_options(exchange->session->connection.server)->progress_timeout_ms;
}

static void weigh_buffers(struct http2_exchange *exchange)
{
	size_t former_bytes = exchange->buffered_bytes;

	exchange->buffered_bytes = exchange->upload.capacity + exchange->head.cookie.capacity;
	arena_charge(&exchange->exchange.arena, former_bytes, exchange->buffered_bytes);
}

void http2_exchange_reset(struct http2_exchange *exchange, uint32_t code)
{
	if (!is_live(exchange))
		return;
	exchange->reset = true;
	/* Without the frame, the stream would stay open for ever. */
	if (nghttp2_submit_rst_stream(exchange->session->library, NGHTTP2_FLAG_NONE, exchange->id,
				      code))
		stream_shed(exchange->session->connection.stream, STREAM_EXHAUSTED);
	flush_soon(exchange);
}

static nghttp2_nv make_field(struct slice name, struct slice value)
{
	return (nghttp2_nv){ (uint8_t *)name.data, (uint8_t *)(value.data ?: ""), name.length,
			     value.length, NGHTTP2_NV_FLAG_NONE };
}

/* nghttp2 copies the fields, and puts their names in lower case. */
static int submit_head(struct http2_exchange *exchange, const struct http_response *response,
		       const nghttp2_data_provider *provider)
{
	nghttp2_session *library = exchange->session->library;
	char status[DECIMAL_MAX_DIGITS], length[DECIMAL_MAX_DIGITS], date[HTTP_DATE_LENGTH];
	size_t size = (response->fields.count + 3) * sizeof(nghttp2_nv), count = 0;
	nghttp2_nv *fields = pool_take(size);
	bool is_final = response->status >= 200;

	if (!fields)
		return NGHTTP2_ERR_NOMEM;
	fields[count++] = make_field(SLICE(":status"), decimal_format(status, response->status));
	http_fields_for_each(field, &response->fields)
		fields[count++] = make_field(field->name, field->value);
	if (is_final && !http_fields_has(&response->fields, HTTP_DATE))
		fields[count++] =
			make_field(SLICE("date"), http_date_format(date, clock_wall_ms() / 1000));
	if (http_status_allows_body(response->status) &&
	    response->content_length != HTTP_LENGTH_UNKNOWN)
		fields[count++] = make_field(SLICE("content-length"),
					     decimal_format(length, response->content_length));

	int result =
		is_final ? nghttp2_submit_response(library, exchange->id, fields, count, provider)
			 : nghttp2_submit_headers(library, NGHTTP2_FLAG_NONE, exchange->id, NULL,
						  fields, count, NULL);

	pool_give(fields, size);
	flush_soon(exchange);
	return result;
}

static void inform(struct http_exchange *base, const struct http_response *response)
{
	struct http2_exchange *exchange = CONTAINER_OF(base, struct http2_exchange, exchange);

	if (is_live(exchange) && !exchange->responded)
		submit_head(exchange, response, NULL);
}

/* The frame is sent from here, whole, and nghttp2 is then told how long it was. */
static ssize_t send_data(nghttp2_session *library, int32_t id, uint8_t *unused, size_t limit,
			 uint32_t *flags, nghttp2_data_source *source, void *context)
{
	struct http2_exchange *exchange = source->ptr;
	struct http2_session *session = exchange->session;
	size_t length;

	(void)library, (void)id, (void)unused, (void)context;
	if (exchange->reset)
		return NGHTTP2_ERR_TEMPORAL_CALLBACK_FAILURE;
	switch (http2_data_send(&exchange->response, session->connection.stream, limit, &length)) {
	case HTTP2_DATA_SENT:
		timer_start(&exchange->response_timer, progress_timeout_ms(exchange));
		break;
	case HTTP2_DATA_SENT_LAST:
		*flags |= NGHTTP2_DATA_FLAG_EOF;
		break;
	case HTTP2_DATA_SOCKET_FULL:
		return NGHTTP2_ERR_PAUSE;
	case HTTP2_DATA_BODY_WAITS:
		exchange->deferred = true;
		timer_stop(&exchange->response_timer);
		return NGHTTP2_ERR_DEFERRED;
	case HTTP2_DATA_FAILED:
		timer_stop(&exchange->response_timer);
		return NGHTTP2_ERR_TEMPORAL_CALLBACK_FAILURE;
	}
	*flags |= NGHTTP2_DATA_FLAG_NO_COPY;
	exchange->exchange.body_bytes_sent += length;
	session->last_data_ms = loop_now_ms();
	return (ssize_t)length;
}

static void respond(struct http_exchange *base, const struct http_response *response,
		    struct body *body)
{
	struct http2_exchange *exchange = CONTAINER_OF(base, struct http2_exchange, exchange);
	nghttp2_data_provider provider = { .source.ptr = exchange, .read_callback = send_data };
	bool has_body = http_status_allows_body(response->status) && response->content_length &&
			!exchange->is_head &&
			(body || response->content_length != HTTP_LENGTH_UNKNOWN);

	if (!is_live(exchange))
		return;
	exchange->responded = true;
	if (response->status < 200 || (has_body && !body) ||
	    submit_head(exchange, response, has_body ? &provider : NULL)) {
		http2_exchange_reset(exchange, NGHTTP2_INTERNAL_ERROR);
	} else if (has_body) {
		exchange->response =
			(struct http2_data){ body, response->content_length, exchange->id };
		body->consumer = &exchange->task;
		timer_start(&exchange->response_timer, progress_timeout_ms(exchange));
	}
}

static enum body_status upload_peek(struct body *body, size_t limit, struct body_piece *piece)
{
	struct http2_exchange *exchange = CONTAINER_OF(body, struct http2_exchange, request_body);
	struct slice bytes = buffer_slice(&exchange->upload);

	if (!is_live(exchange) && !exchange->request_ended)
		return BODY_FAILED;
	if (exchange->head.expects_continue && !exchange->request_ended)
		inform(&exchange->exchange, &(struct http_response){ .status = 100 });
	exchange->head.expects_continue = false;
	if (bytes.length) {
		*piece = (struct body_piece){ .length = MIN(limit, bytes.length),
					      .data = bytes.data };
		return BODY_READY;
	}
	if (exchange->request_ended)
		return BODY_END;
	if (!exchange->upload_starved)
		timer_start(&exchange->upload_timer, progress_timeout_ms(exchange));
	exchange->upload_starved = true;
	return BODY_WAIT;
}

/* Only this opens the client's window, so a slow consumer slows the client. */
static void upload_consume(struct body *body, size_t count)
{
	struct http2_exchange *exchange = CONTAINER_OF(body, struct http2_exchange, request_body);

	buffer_consume(&exchange->upload, count);
	if (!buffer_length(&exchange->upload))
		buffer_release(&exchange->upload);
	weigh_buffers(exchange);
	exchange->session->upload_bytes -= count;
	if (is_live(exchange) && !exchange->request_ended &&
	    nghttp2_session_consume_stream(exchange->session->library, exchange->id, count))
		http2_exchange_reset(exchange, NGHTTP2_INTERNAL_ERROR);
	flush_soon(exchange);
}

static void wake_upload(struct http2_exchange *exchange)
{
	exchange->upload_starved = false;
	timer_stop(&exchange->upload_timer);
	body_wake(&exchange->request_body);
}

void http2_exchange_add_data(struct http2_exchange *exchange, struct slice data)
{
	if (!is_live(exchange) || exchange->head.fault || !data.length)
		return;
	buffer_append(&exchange->upload, data);
	weigh_buffers(exchange);
	if (exchange->upload.failed)
		http2_exchange_reset(exchange, NGHTTP2_INTERNAL_ERROR);
	else
		exchange->session->upload_bytes += data.length;
	wake_upload(exchange);
}

void http2_exchange_end_request(struct http2_exchange *exchange)
{
	/* After a reset, data has been dropped. */
	exchange->request_ended = is_live(exchange);
	wake_upload(exchange);
}

void http2_exchange_end_response(struct http2_exchange *exchange)
{
	exchange->response_ended = true;
	if (!exchange->request_ended)
		http2_exchange_reset(exchange, NGHTTP2_NO_ERROR);
}

void http2_exchange_add_field(struct http2_exchange *exchange, struct slice name,
			      struct slice value)
{
	struct http2_session *session = exchange->session;

	if (!is_live(exchange))
		return;
	session->head_bytes -= exchange->head.bytes;
	http2_head_add(&exchange->head, &exchange->exchange.request, name, value);
	session->head_bytes += exchange->head.bytes;
	weigh_buffers(exchange);
	if (session->head_bytes > MAX_SESSION_HEAD_BYTES)
		http2_exchange_reset(exchange, NGHTTP2_REFUSED_STREAM);
}

void http2_exchange_end_head(struct http2_exchange *exchange)
{
	http2_head_finish(&exchange->head, &exchange->exchange.request);
	weigh_buffers(exchange);
	task_schedule(&exchange->task);
}

static void start(struct http2_exchange *exchange)
{
	struct http_handler *handler = http_server_handler(exchange->session->connection.server);
	struct http_request *request = &exchange->exchange.request;
	const struct http1_fault *fault = exchange->head.fault;

	exchange->is_head = http_request_is(request, "HEAD");
	if (fault) {
		http_exchange_reply(&exchange->exchange, fault->status, fault->token,
				    slice_from_string(fault->text));
		return;
	}
	if (exchange->request_ended)
		request->content_length = buffer_length(&exchange->upload);
	if (request->content_length)
		exchange->exchange.request_body = &exchange->request_body;
	exchange->started = true;
	handler->start(handler, &exchange->exchange);
}

static void destroy(struct http2_exchange *exchange)
{
	struct http2_session *session = exchange->session;
	struct http_handler *handler = http_server_handler(session->connection.server);

	if (exchange->started)
		handler->finish(handler, &exchange->exchange, exchange->response_ended);
	flush_soon(exchange);
	session->head_bytes -= exchange->head.bytes;
	session->upload_bytes -= buffer_length(&exchange->upload);
	list_remove(&exchange->link);
	timer_stop(&exchange->upload_timer);
	timer_stop(&exchange->response_timer);
	task_cancel(&exchange->task);
	buffer_release(&exchange->upload);
	http2_head_release(&exchange->head);
	arena_release(&exchange->exchange.arena);
}

/*
 * A stream may stand still through no fault of its own: while others use the connection's window,
 * or while the socket is full, which the socket's own timeout covers.
 */
static bool has_stalled(struct http2_exchange *exchange)
{
	const struct http2_session *session = exchange->session;
	int64_t timeout_ms = progress_timeout_ms(exchange);

	if (timer_has_expired(&exchange->upload_timer)) {
		if (nghttp2_session_get_local_window_size(session->library) > 0)
			return true;
		timer_start(&exchange->upload_timer, timeout_ms);
	}
	if (timer_has_expired(&exchange->response_timer)) {
		if (nghttp2_session_get_stream_remote_window_size(session->library, exchange->id) <=
			    0 ||
		    (nghttp2_session_get_remote_window_size(session->library) <= 0 &&
		     loop_now_ms() - session->last_data_ms >= timeout_ms))
			return true;
		timer_start(&exchange->response_timer, timeout_ms);
	}
	return false;
}

static void resume(struct http2_exchange *exchange)
{
	exchange->deferred = false;
	timer_start(&exchange->response_timer, progress_timeout_ms(exchange));
	if (nghttp2_session_resume_data(exchange->session->library, exchange->id))
		http2_exchange_reset(exchange, NGHTTP2_INTERNAL_ERROR);
	flush_soon(exchange);
}

static void exchange_run(struct task *task)
{
	struct http2_exchange *exchange = CONTAINER_OF(task, struct http2_exchange, task);

	if (exchange->closed) {
		destroy(exchange);
	} else if (exchange->reset) {
		return;
	} else if (!exchange->started && !exchange->responded) {
		start(exchange);
	} else if (has_stalled(exchange)) {
		metric_add(&stalled_streams, 1);
		http2_exchange_reset(exchange, NGHTTP2_CANCEL);
	} else if (exchange->deferred) {
		resume(exchange);
	}
}

struct http2_exchange *http2_exchange_create(struct http2_session *session, int32_t id)
{
	static const struct http_exchange_operations operations = { inform, respond };
	struct http2_exchange *exchange;
	struct arena arena;

	arena_init(&arena, HTTP_ARENA_BYTES);
	arena.account = stream_account(session->connection.stream);
	exchange = arena_allocate(&arena, sizeof(*exchange));
	if (!exchange)
		return NULL;
	*exchange = (struct http2_exchange){
		.exchange = { .operations = &operations,
			      .arena = arena,
			      .client = stream_peer(session->connection.stream),
			      .secure = stream_is_secure(session->connection.stream) },
		.session = session,
		.id = id,
		.request_body = { upload_peek, upload_consume, NULL },
	};
	http2_head_start(&exchange->head, &exchange->exchange.request, &exchange->exchange.arena);
	task_init(&exchange->task, exchange_run);
	timer_init(&exchange->upload_timer, &exchange->task);
	timer_init(&exchange->response_timer, &exchange->task);
	list_append(&session->exchanges, &exchange->link);
	return exchange;
}

static void mark_closed(struct http2_exchange *exchange)
{
	exchange->closed = true;
	if (exchange->response.body)
		exchange->response.body->consumer = NULL;
	exchange->response.body = NULL;
}

void http2_exchange_close(struct http2_exchange *exchange)
{
	mark_closed(exchange);
	if (exchange->started)
		task_schedule(&exchange->task);
	else
		destroy(exchange);
}

void http2_exchange_abort_all(struct http2_session *session)
{
	/* All first, because finishing one may make the handler respond to another. */
	list_for_each(link, &session->exchanges)
		mark_closed(CONTAINER_OF(link, struct http2_exchange, link));
	list_for_each(link, &session->exchanges)
		destroy(CONTAINER_OF(link, struct http2_exchange, link));
}

#include "origin/transfer.h"

#include "net/splice.h"

#define MAX_INTERIM_RESPONSES 64
#define MAX_PEER_SILENCE_MS 600000

/*
 * The stream's own timeout would blame an origin that stops reading because our consumer has, so
 * it only bounds the flush of a tunnel that was closed.
 */
#define SEND_TIMEOUT_MS ((int64_t)24 * 3600 * 1000)
#define TUNNEL_SEND_TIMEOUT_MS 600000

static bool upload_is_blocked(struct origin_transfer *transfer)
{
	return transfer->upload == BODY_WAIT && !stream_room(transfer->reader.stream);
}

static bool waits_for_origin(struct origin_transfer *transfer)
{
	if (transfer->fault || transfer->is_tunnel ||
	    (transfer->has_response && !transfer->starved))
		return false;
	return transfer->upload != BODY_WAIT || upload_is_blocked(transfer);
}

static void update_timer(struct origin_transfer *transfer, bool made_progress)
{
	bool waits = waits_for_origin(transfer);

	if (!waits) {
		timer_stop(&transfer->timer);
	} else if (made_progress || !transfer->timing) {
		timer_start(&transfer->timer, transfer->origin->group->progress_timeout_ms);
		transfer->silent_since_ms = loop_now_ms();
	}
	transfer->timing = waits;
}

static enum origin_fault classify(const struct http1_fault *fault)
{
	if (fault == &HTTP1_FAULT_TRUNCATED)
		return ORIGIN_FAULT_INCOMPLETE;
	if (fault == &HTTP1_FAULT_HEAD_SIZE)
		return ORIGIN_FAULT_HEAD_SIZE;
	return fault == &HTTP1_FAULT_MEMORY ? ORIGIN_FAULT_EXHAUSTED : ORIGIN_FAULT_PROTOCOL;
}

static void fail(struct origin_transfer *transfer, enum origin_fault fault, const char *cause)
{
	transfer->fault = fault;
	transfer->cause = cause;
	if (transfer->has_response && !transfer->is_tunnel && fault != ORIGIN_FAULT_REQUEST_BODY &&
	    stream_error(transfer->reader.stream) != STREAM_SHED)
		origin_note_failure(transfer->origin, fault, cause);
	body_wake(&transfer->body);
}

static void fail_to_parse(struct origin_transfer *transfer)
{
	const struct http1_fault *fault = transfer->reader.parser.fault ?: &HTTP1_FAULT_TRUNCATED;

	fail(transfer, classify(fault), fault->text);
}

static enum body_status response_peek(struct body *body, size_t limit, struct body_piece *piece)
{
	struct origin_transfer *transfer = CONTAINER_OF(body, struct origin_transfer, body);

	if (transfer->fault)
		return BODY_FAILED;

	enum body_status status = body_peek(&transfer->reader.body, limit, piece);

	transfer->starved = status == BODY_WAIT;
	if (status == BODY_WAIT)
		transfer->starved_bytes = stream_peek(transfer->reader.stream).length;
	else if (status == BODY_FAILED)
		fail_to_parse(transfer);
	update_timer(transfer, false);
	return status;
}

static void response_consume(struct body *body, size_t count)
{
	struct origin_transfer *transfer = CONTAINER_OF(body, struct origin_transfer, body);

	transfer->origin->sponsor->received_bytes += count;
	body_consume(&transfer->reader.body, count);
}

void origin_transfer_start(struct origin_transfer *transfer, struct origin *origin,
			   struct stream *stream, const struct http_request *request,
			   struct body *request_body, struct task *owner)
{
	*transfer = (struct origin_transfer){
		.origin = origin,
		.request_body = request_body,
		.upload = BODY_WAIT,
		.is_head = http_request_is(request, "HEAD"),
		.asks_upgrade = request->upgrade.length > 0,
		.body = { response_peek, response_consume, NULL },
	};
	timer_init(&transfer->timer, owner);
	stream_set_send_timeout(stream, SEND_TIMEOUT_MS);
	http1_reader_init(&transfer->reader, stream);
	http1_writer_init(&transfer->writer, stream);
	http1_write_request(&transfer->writer, request);
}

/* True if it got further. */
static bool upload(struct origin_transfer *transfer)
{
	struct http1_writer *writer = &transfer->writer;
	bool is_held_back = transfer->asks_upgrade && !transfer->is_tunnel;
	uint64_t before = writer->body_bytes;

	if (transfer->upload != BODY_WAIT)
		return false;
	transfer->upload = http1_write_body(writer, is_held_back ? NULL : transfer->request_body);

	/* An origin that hung up may have answered first, and a whole response needs no more. */
	if (transfer->upload == BODY_FAILED && stream_error(writer->stream) == STREAM_OK &&
	    !(transfer->has_response && transfer->reader.parser.complete))
		fail(transfer, ORIGIN_FAULT_REQUEST_BODY, NULL);
	if (writer->body_bytes == before)
		return false;
	transfer->origin->sponsor->sent_bytes += writer->body_bytes - before;
	return true;
}

/* A peer that is well may be silent for as long as its own origin is. */
static bool goes_on_waiting(struct origin_transfer *transfer)
{
	const struct origin_group *group = transfer->origin->group;
	const struct origin_peer *peer = group->peer;

	if (!peer || !peer->is_worth_waiting_for || !peer->is_worth_waiting_for(peer->context) ||
	    loop_now_ms() - transfer->silent_since_ms > MAX_PEER_SILENCE_MS)
		return false;
	timer_start(&transfer->timer, group->progress_timeout_ms);
	return true;
}

void origin_transfer_run(struct origin_transfer *transfer)
{
	const struct stream *stream = transfer->reader.stream;

	if (transfer->fault)
		return;
	if (transfer->starved &&
	    (stream_peek(stream).length != transfer->starved_bytes ||
	     stream_input(stream) != STREAM_INPUT_OPEN || splice_is_ready(stream))) {
		transfer->starved = false;
		body_wake(&transfer->body);
	}
	update_timer(transfer, upload(transfer));
	if (timer_has_expired(&transfer->timer) && !goes_on_waiting(transfer))
		fail(transfer,
		     upload_is_blocked(transfer) ? ORIGIN_FAULT_WRITE_TIMEOUT
						 : ORIGIN_FAULT_READ_TIMEOUT,
		     NULL);
}

static void start_tunnel(struct origin_transfer *transfer)
{
	transfer->is_tunnel = true;
	transfer->upload = BODY_WAIT;
	http1_writer_start_tunnel(&transfer->writer);
	stream_set_send_timeout(transfer->writer.stream, TUNNEL_SEND_TIMEOUT_MS);
	task_schedule(transfer->timer.task);
}

/* False if there is no whole head, or `fault` is set. */
static bool read_one_head(struct origin_transfer *transfer, struct http_response *response,
			  struct arena *arena)
{
	const struct stream *stream = transfer->reader.stream;

	if (transfer->fault)
		return false;
	if (!stream_peek(stream).length) {
		if (stream_input(stream) != STREAM_INPUT_OPEN)
			fail(transfer, ORIGIN_FAULT_TERMINATED,
			     stream_error(stream) ? stream_error_text(stream) : NULL);
		return false;
	}
	arena_release(arena);
	arena_init(arena, HTTP_ARENA_BYTES);

	enum http1_result result =
		http1_read_response(&transfer->reader, transfer->is_head, response, arena);

	if (result == HTTP1_FAILED)
		fail_to_parse(transfer);
	else if (result == HTTP1_MORE)
		return false;
	else if (response->status == 101 && !transfer->asks_upgrade)
		fail(transfer, ORIGIN_FAULT_PROTOCOL, "it switched protocols without being asked");
	else if (response->status < 200 && ++transfer->interim_count > MAX_INTERIM_RESPONSES)
		fail(transfer, ORIGIN_FAULT_PROTOCOL, "it sent too many interim responses");
	return !transfer->fault;
}

enum origin_event origin_transfer_read_head(struct origin_transfer *transfer,
					    struct http_response *response, struct arena *arena)
{
	do {
		if (!read_one_head(transfer, response, arena))
			return transfer->fault ? ORIGIN_FAILED : ORIGIN_WAIT;
	} while (response->status == 100);

	if (response->status == 101)
		start_tunnel(transfer);
	transfer->has_response = response->status >= 200 || transfer->is_tunnel;
	update_timer(transfer, true);
	return transfer->has_response ? ORIGIN_RESPONSE : ORIGIN_INTERIM;
}

bool origin_transfer_finish(struct origin_transfer *transfer, enum stream_close *how)
{
	bool is_sent = transfer->upload == BODY_END && stream_is_flushed(transfer->writer.stream);

	timer_stop(&transfer->timer);
	*how = !transfer->fault && (is_sent || transfer->is_tunnel) ? STREAM_FLUSH : STREAM_RESET;
	return is_sent && transfer->has_response && !transfer->fault && !transfer->is_tunnel &&
	       http1_reader_discard(&transfer->reader) && transfer->reader.parser.keep_alive;
}

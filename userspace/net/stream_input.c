/*
 * Receiving. Small traffic arrives through one multishot receive, which costs no submission per
 * request. That cannot be paced, so bulk is read one large buffer a turn, and only while there is
 * room for it.
 */
#include <errno.h>
#include <poll.h>
#include <stdlib.h>

#include "base/log.h"
#include "net/lending.h"
#include "net/proxy/header.h"
#include "net/receive_buffers.h"
#include "net/socket_budget.h"
#include "net/stream_internal.h"

#define DIRECT_READ_BYTES (64 * KIB)

struct slice stream_peek(const struct stream *stream)
{
	return buffer_slice(&stream->input);
}

void stream_consume(struct stream *stream, size_t count)
{
	buffer_consume(&stream->input, count);
	stream_note_progress(stream, count);
	if (!buffer_length(&stream->input))
		buffer_release(&stream->input);
	stream_weigh(stream);
	if (stream->receive_state == RECEIVE_NONE)
		task_schedule(&stream->step);
}

enum stream_input stream_input(const struct stream *stream)
{
	return stream->input_state;
}

static bool is_full(const struct stream *stream)
{
	size_t unread = stream->tls ? buffer_length(&stream->tls->unread) : 0;

	return buffer_length(&stream->input) + unread > STREAM_INPUT_BYTES;
}

bool stream_is_backed_up(const struct stream *stream)
{
	return is_full(stream) || (stream->pipe && stream->readable);
}

static void fail_tls(struct stream *stream, enum stream_error error)
{
	struct slice alert = buffer_slice(&stream->tls->ciphertext);

	/* A failed stream sends nothing more, so the alert goes now or never. */
	if (alert.length && !stream->flying)
		send(stream->fd, alert.data, alert.length, MSG_DONTWAIT | MSG_NOSIGNAL);
	stream_fail(stream, error);
}

void stream_feed_tls(struct stream *stream, struct slice received)
{
	struct tls_session *tls = stream->tls;
	enum tls_result result = tls_session_receive(tls, received, &stream->input);

	stream->handshake_needs_room = result == TLS_NEEDS_ROOM;
	if (result == TLS_ENDED)
		stream->input_state = STREAM_INPUT_ENDED;
	else if (result == TLS_FAILED)
		fail_tls(stream, STREAM_TLS_FAILED);
	else if (result == TLS_BAD_CERTIFICATE)
		fail_tls(stream, STREAM_BAD_CERTIFICATE);
	if (!buffer_length(&stream->input))
		buffer_release(&stream->input);

	/* The owner goes first, so that its first response shares a send with the session ticket.
	 */
	if (tls->established)
		stream_wake_owner(stream);
	if (!stream->established || buffer_length(&tls->ciphertext))
		task_schedule(&stream->step);
	stream->established = tls->established;
}

void stream_expect_proxy_header(struct stream *stream)
{
	stream->proxy_header = calloc(1, sizeof(*stream->proxy_header));
	if (!stream->proxy_header)
		stream_fail(stream, STREAM_EXHAUSTED);
}

/* True if there are bytes after the header. */
static bool take_proxy_header(struct stream *stream, struct slice *bytes)
{
	enum proxy_header_result result = proxy_header_read(stream->proxy_header, bytes);
	char text[ADDRESS_TEXT_BYTES];

	if (result == PROXY_HEADER_BAD) {
		log_throttled("%s is in proxy_protocol, but sent no valid PROXY header",
			      address_format_host(&stream->peer, text).data);
		stream_fail(stream, STREAM_BAD_PROXY_HEADER);
	}
	if (result != PROXY_HEADER_DONE)
		return false;
	if (stream->proxy_header->client.any.sa_family != AF_UNSPEC)
		stream->peer = stream->proxy_header->client;
	free(stream->proxy_header);
	stream->proxy_header = NULL;
	return bytes->length;
}

static void take_bytes(struct stream *stream, struct slice bytes)
{
	if (!stream->owner) {
		stream->heard = true;
		stream->wants_linger |= stream->accepted && !stream->output_ended;
	} else if (stream->input_state != STREAM_INPUT_OPEN ||
		   (stream->proxy_header && !take_proxy_header(stream, &bytes))) {
		return;
	} else if (stream->tls) {
		stream_feed_tls(stream, bytes);
	} else {
		buffer_append(&stream->input, bytes);
		if (stream->input.failed)
			stream_fail(stream, STREAM_EXHAUSTED);
		stream_wake_owner(stream);
	}
}

static void take_end(struct stream *stream)
{
	if (stream->expected_bytes && stream->read_bytes < *stream->expected_bytes)
		return;
	stream->socket_ended = true;
	if (stream->send_error || !stream->established)
		stream_fail(stream, stream->send_error ?: STREAM_PEER_RESET);
	if (stream->input_state == STREAM_INPUT_OPEN)
		stream->input_state = stream->tls ? STREAM_INPUT_CUT : STREAM_INPUT_ENDED;
	stream_wake_owner(stream);
}

void stream_take_no_bytes(struct stream *stream, int result)
{
	if (!result)
		take_end(stream);
	else if (result != -EAGAIN && result != -ENOBUFS && result != -ECANCELED &&
		 result != -EINTR)
		stream_fail(stream, stream_error_from_errno(-result));
}

static void complete_shared(struct stream *stream, int result, unsigned flags)
{
	if (result > 0)
		take_bytes(stream, slice_make(receive_buffers_get(flags), (size_t)result));
	else
		stream_take_no_bytes(stream, result);
	if (flags & IORING_CQE_F_BUFFER)
		receive_buffers_give(flags);
	stream_weigh(stream);
	if (result == RECEIVE_BUFFER_BYTES || is_full(stream)) {
		stream->bulk = stream->readable = true;
		if (flags & IORING_CQE_F_MORE)
			stream_input_cancel(stream);
	}
}

static void complete_direct(struct stream *stream, int result)
{
	stream->readable = result == DIRECT_READ_BYTES;
	if (result <= 0) {
		stream_take_no_bytes(stream, result);
		buffer_release(&stream->receiving);
		return;
	}
	stream->bulk = result >= RECEIVE_BUFFER_BYTES;
	buffer_commit(&stream->receiving, (size_t)result);
	if (stream->bulk && stream->owner && !stream->error && !stream->tls &&
	    !stream->input.data && !stream->proxy_header) {
		stream->input = stream->receiving;
		stream->receiving = (struct buffer){ 0 };
		stream_wake_owner(stream);
	} else {
		take_bytes(stream, buffer_slice(&stream->receiving));
		buffer_release(&stream->receiving);
	}
}

void stream_input_complete(struct operation *operation, int result, unsigned flags)
{
	struct stream *stream = CONTAINER_OF(operation, struct stream, receive);

	if (result > 0 && lending_is_pending(stream))
		stream->read_bytes += (uint64_t)result;
	if (stream->receive_state == RECEIVE_SHARED)
		complete_shared(stream, result, flags);
	else if (stream->receive_state == RECEIVE_DIRECT)
		complete_direct(stream, result);
	else if (result < 0)
		stream_take_no_bytes(stream, result);
	else if (stream->receive_state == RECEIVE_POLL)
		stream->readable = true;
	else if (result & POLLERR || (result & POLLHUP && !stream->output_ended))
		stream_fail(stream, STREAM_PEER_RESET);
	else if (result & POLLRDHUP)
		stream->hung_up = true;
	if (stream->bulk && result > 0)
		socket_budget_note_received(stream, (size_t)result);
	if (stream->lent)
		stream_wake_owner(stream);
	if (!(flags & IORING_CQE_F_MORE)) {
		stream->receive_state = RECEIVE_NONE;
		stream->receive_cancelled = false;
		if (stream->pipe)
			stream_wake_owner(stream);
		task_schedule(&stream->step);
	}
}

void stream_input_cancel(struct stream *stream)
{
	if (stream->receive_state == RECEIVE_NONE || stream->receive_cancelled)
		return;
	stream->receive_cancelled = true;
	loop_cancel(&stream->receive);
}

static struct io_uring_sqe *begin(struct stream *stream, enum receive_state state)
{
	stream->receive_state = state;
	return loop_prepare(&stream->receive);
}

static void receive_shared(struct stream *stream)
{
	struct io_uring_sqe *entry = begin(stream, RECEIVE_SHARED);

	io_uring_prep_recv_multishot(entry, stream->fd, NULL, 0, 0);
	entry->flags |= IOSQE_BUFFER_SELECT;
	entry->buf_group = RECEIVE_BUFFER_GROUP;
}

static void receive_direct(struct stream *stream)
{
	char *room = buffer_reserve(&stream->receiving, DIRECT_READ_BYTES);

	if (room)
		io_uring_prep_recv(begin(stream, RECEIVE_DIRECT), stream->fd, room,
				   DIRECT_READ_BYTES, MSG_DONTWAIT);
	else
		stream_fail(stream, STREAM_EXHAUSTED);
}

/* Multishot, because io_uring reports the half-close itself whatever events are asked for. */
static void watch_for_reset(struct stream *stream)
{
	if ((stream->accepted || stream->lent) && stream->owner && !stream->output_ended)
		io_uring_prep_poll_multishot(begin(stream, RECEIVE_WATCH), stream->fd, POLLERR);
}

void stream_input_step(struct stream *stream)
{
	if (stream->send_error && (stream->socket_ended || is_full(stream)))
		stream_fail(stream, stream->send_error);
	if (stream->error || stream->receive_state != RECEIVE_NONE ||
	    stream->send_state == SEND_CONNECT)
		return;
	if (stream->socket_ended || stream->lent)
		watch_for_reset(stream);
	else if (stream_is_backed_up(stream))
		return;
	else if (!stream->bulk && !stream->pipe)
		receive_shared(stream);
	else if (stream->readable)
		receive_direct(stream);
	else
		io_uring_prep_poll_add(begin(stream, RECEIVE_POLL), stream->fd, POLLIN);
}

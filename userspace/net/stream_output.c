/*
 * Sending. Memory is queued and leaves in one send at the end of the turn, or as soon as the queue
 * is full. File ranges are in stream_files.c.
 */
#include "net/stream_output.h"

#include <errno.h>
#include <netinet/tcp.h>
#include <poll.h>

#include "net/socket_budget.h"

/* Below this, copying is cheaper than a shared reference count and a longer message. */
#define MIN_HELD_BYTES (4 * KIB)

/* In a burst, a byte that was copied counts as more. */
#define COPIED_BYTE_WEIGHT 3

SENT_METRIC(memory);
SENT_METRIC(ktls_memory);
SENT_METRIC(user_tls);

void stream_count_memory(struct stream *stream, size_t count)
{
	count_sent(stream, stream->tls ? &sent_ktls_memory : &sent_memory, count);
}

size_t stream_room(struct stream *stream)
{
	size_t room = room_bytes(stream);

	stream->owner_awaits_output |= !room;
	return room;
}

bool stream_is_flushed(struct stream *stream)
{
	bool flushed = !pending_bytes(stream);

	stream->owner_awaits_output |= !flushed;
	return flushed;
}

/* The batch to add to, or NULL if output is being discarded. */
static struct batch *open_queue(struct stream *stream)
{
	if (is_broken(stream) || stream->output_ended)
		return NULL;
	if (!stream->queued && !(stream->queued = batch_create()))
		stream_fail(stream, STREAM_EXHAUSTED);
	task_schedule(&stream->step);
	return stream->queued;
}

char *stream_reserve(struct stream *stream, size_t size)
{
	struct batch *batch = open_queue(stream);
	char *room = batch ? buffer_reserve(&batch->copied, size) : NULL;

	if (batch && !room)
		stream_fail(stream, STREAM_EXHAUSTED);
	return room;
}

static void send_if_full(struct stream *stream);

void stream_commit(struct stream *stream, size_t count)
{
	buffer_commit(&stream->queued->copied, count);
	send_if_full(stream);
}

void stream_write(struct stream *stream, struct slice bytes)
{
	char *room = bytes.length ? stream_reserve(stream, bytes.length) : NULL;

	if (room) {
		memcpy(room, bytes.data, bytes.length);
		stream_commit(stream, bytes.length);
	}
}

void stream_write_shared(struct stream *stream, struct slice bytes, struct blob *blob)
{
	struct batch *batch = open_queue(stream);

	if (batch && blob && bytes.length >= MIN_HELD_BYTES && !encrypts_here(stream) &&
	    batch_hold(batch, bytes, blob)) {
		slice_prefetch(bytes);
		send_if_full(stream);
	} else {
		stream_write(stream, bytes);
	}
}

static void encrypt_bytes(struct stream *stream, struct slice plaintext)
{
	if (!stream->error && !tls_session_encrypt(stream->tls, plaintext))
		stream_fail(stream, STREAM_TLS_FAILED);
	count_sent(stream, &sent_user_tls, plaintext.length);
}

static void encrypt_queued(struct stream *stream)
{
	if (!stream->queued)
		return;
	encrypt_bytes(stream, buffer_slice(&stream->queued->copied));
	buffer_release(&stream->queued->copied);
}

/* How much would fill up the last record of what is queued. */
static size_t record_gap(const struct stream *stream)
{
	return align_up(batch_length(stream->queued), STREAM_RECORD_BYTES) -
	       batch_length(stream->queued);
}

/* Whole records are encrypted from where they lie; only the two ends are copied first. */
static void encrypt_in_place(struct stream *stream, struct slice bytes)
{
	size_t gap = record_gap(stream);
	size_t whole = align_down(bytes.length - gap, STREAM_RECORD_BYTES);

	/* Room for the whole queue now saves moving the ciphertext as it grows. */
	if (!stream->tls->ciphertext.data)
		buffer_reserve(&stream->tls->ciphertext, QUEUE_BYTES);
	stream_write(stream, slice_make(bytes.data, gap));
	encrypt_queued(stream);
	encrypt_bytes(stream, slice_make(bytes.data + gap, whole));
	stream_write(stream, slice_skip(bytes, gap + whole));
}

size_t stream_send_memory(struct stream *stream, struct slice bytes, struct blob *blob)
{
	size_t room = stream_room(stream);

	if (!room || !open_queue(stream))
		return 0;
	bytes.length = MIN(bytes.length, room);
	if (encrypts_here(stream) && stream->established &&
	    bytes.length >= 2 * STREAM_RECORD_BYTES) {
		encrypt_in_place(stream, bytes);
		send_if_full(stream);
	} else {
		stream_write_shared(stream, bytes, blob);
	}
	return bytes.length;
}

/* Makes what is queued the flying batch, unless there is one. False if there is nothing to send. */
static bool seal(struct stream *stream)
{
	if (stream->flying)
		return true;
	if (encrypts_here(stream)) {
		if (stream->established)
			encrypt_queued(stream);
		if (stream->error || !buffer_length(&stream->tls->ciphertext))
			return false;
		stream->flying = batch_create();
		if (!stream->flying) {
			stream_fail(stream, STREAM_EXHAUSTED);
			return false;
		}
		stream->flying->copied = stream->tls->ciphertext;
		stream->tls->ciphertext = (struct buffer){ 0 };
	} else if (batch_length(stream->queued)) {
		stream_count_memory(stream, batch_length(stream->queued));
		stream->flying = stream->queued;
		stream->queued = NULL;
	}
	return stream->flying;
}

static struct io_uring_sqe *begin(struct stream *stream, enum send_state state)
{
	stream->send_state = state;
	stream_time_sending(stream);
	return loop_prepare(&stream->send);
}

void stream_await_writable(struct stream *stream)
{
	io_uring_prep_poll_add(begin(stream, SEND_POLL), stream->fd, POLLOUT);
}

/* A peer that answers early and resets has still answered, so its input is read first. */
void stream_note_send_error(struct stream *stream, int code)
{
	if (code == EAGAIN || code == EINTR)
		return;
	if (code != EPIPE && code != ECONNRESET)
		stream_fail(stream, stream_error_from_errno(code));
	stream->send_error = stream_error_from_errno(code);
	stream_time_sending(stream);
	task_schedule(&stream->step);
}

void stream_note_taken(struct stream *stream, size_t bytes)
{
	/* The lag of a connection that we made is in reading its answer. */
	if (stream->accepted)
		stream_note_progress(stream, bytes);
	else
		stream_forgive_lag(stream);
	socket_budget_note_sent(stream, bytes);
}

/* `result` is a count or a negated errno. */
static void note_batch_sent(struct stream *stream, ssize_t result)
{
	if (result < 0)
		stream_note_send_error(stream, (int)-result);
	else
		stream->flying->sent_bytes += (size_t)result;
	stream_note_taken(stream, (size_t)MAX(result, 0));
	if (!batch_length(stream->flying)) {
		batch_destroy(stream->flying);
		stream->flying = NULL;
	}
}

void stream_set_cork(struct stream *stream, bool corked)
{
	if (stream->corked != corked)
		setsockopt(stream->fd, IPPROTO_TCP, TCP_CORK, &(int){ corked }, sizeof(int));
	stream->corked = corked;
}

void stream_send_now(struct stream *stream, int flags)
{
	if (!seal(stream))
		return;

	ssize_t sent = sendmsg(stream->fd, batch_message(stream->flying),
			       flags | MSG_DONTWAIT | MSG_NOSIGNAL);

	note_batch_sent(stream, sent < 0 ? -errno : sent);
}

size_t stream_burst_left(struct stream *stream)
{
	if (stream->burst_ms != loop_now_ms())
		stream->burst_bytes = 0;
	stream->burst_ms = loop_now_ms();
	return BURST_BYTES - MIN(stream->burst_bytes, BURST_BYTES);
}

static void wake_if_room(struct stream *stream)
{
	if (stream->owner_awaits_output && room_bytes(stream)) {
		stream->owner_awaits_output = false;
		stream_wake_owner(stream);
	}
}

/* By the end of the turn, other streams would have pushed these bytes out of the CPU's cache. */
static void send_if_full(struct stream *stream)
{
	if (room_bytes(stream) || is_broken(stream) || stream->send_state != SEND_NONE ||
	    stream->flying || !stream->established || !stream_burst_left(stream))
		return;
	stream->burst_bytes += COPIED_BYTE_WEIGHT * pending_bytes(stream);
	stream_send_now(stream, 0);
	/* No completion follows a send that took everything. */
	wake_if_room(stream);
}

void stream_shutdown(struct stream *stream)
{
	if (!stream->ending)
		stream->close_notify_due = stream->tls;
	stream->ending = true;
	task_schedule(&stream->step);
}

/* Left to wait, io_uring would block a thread for each peer that has half-closed. */
static void submit_flying(struct stream *stream)
{
	const struct msghdr *message = batch_message(stream->flying);
	struct io_uring_sqe *entry = begin(stream, SEND_BATCH);
	int flags = MSG_DONTWAIT | MSG_NOSIGNAL;

	if (message->msg_iovlen == 1)
		io_uring_prep_send(entry, stream->fd, message->msg_iov->iov_base,
				   message->msg_iov->iov_len, flags);
	else
		io_uring_prep_sendmsg(entry, stream->fd, message, flags);
}

static void send_close_notify(struct stream *stream)
{
	stream->close_notify_due = false;
	tls_session_end(stream->tls);
}

/* All that was queued has gone. */
static void end_output(struct stream *stream)
{
	/* kTLS may hold the last record back for lack of room, and would drop it at a close. */
	if (stream->close_notify_due && !stream->polled_for_end) {
		stream->polled_for_end = true;
		stream_await_writable(stream);
	} else if (stream->close_notify_due) {
		send_close_notify(stream);
		task_schedule(&stream->step);
	} else if (!stream->polled_for_drain && socket_budget_must_drain(stream)) {
		/* With this mark, it is writable only once nothing is unsent. */
		setsockopt(stream->fd, IPPROTO_TCP, TCP_NOTSENT_LOWAT, &(int){ 1 }, sizeof(int));
		stream->polled_for_drain = true;
		stream_await_writable(stream);
	} else {
		stream->output_ended = true;
		if (stream->owner)
			shutdown(stream->fd, SHUT_WR);
	}
}

void stream_output_step(struct stream *stream)
{
	if (stream->send_state != SEND_NONE || stream->send_error || stream->output_ended)
		return;
	stream_set_cork(stream, false);
	if (stream->close_notify_due && stream->established && encrypts_here(stream)) {
		encrypt_queued(stream);
		send_close_notify(stream);
	}
	if (stream->handshake_needs_room)
		stream_await_writable(stream);
	else if (seal(stream))
		submit_flying(stream);
	else if (stream->ending && stream->established && !stream->error)
		end_output(stream);
	if (stream->queued && !batch_length(stream->queued)) {
		batch_destroy(stream->queued);
		stream->queued = NULL;
	}
}

static void complete_connect(struct stream *stream, int result)
{
	if (result < 0) {
		stream_fail(stream, stream_error_from_errno(-result));
	} else if (!stream->owner || stream->error) {
		return;
	} else if (stream->tls) {
		stream_feed_tls(stream, (struct slice){ 0 });
	} else {
		stream->established = true;
		stream_wake_owner(stream);
	}
}

void stream_output_cancel(struct stream *stream)
{
	if (stream->send_state == SEND_NONE || stream->send_cancelled)
		return;
	stream->send_cancelled = true;
	loop_cancel(&stream->send);
}

/* Any poll reports a half-close at once. A multishot one then goes on, until it is cancelled. */
static bool keep_polling(struct stream *stream, int result, unsigned flags)
{
	if (flags & IORING_CQE_F_MORE) {
		if (result != POLLRDHUP)
			stream_output_cancel(stream);
		return true;
	}
	if (result != POLLRDHUP || stream->send_cancelled)
		return false;
	io_uring_prep_poll_multishot(loop_prepare(&stream->send), stream->fd, POLLOUT);
	return true;
}

void stream_output_complete(struct operation *operation, int result, unsigned flags)
{
	struct stream *stream = CONTAINER_OF(operation, struct stream, send);
	enum send_state state = stream->send_state;

	if (state == SEND_POLL && keep_polling(stream, result, flags))
		return;
	stream->send_state = SEND_NONE;
	stream->send_cancelled = false;
	stream->burst_bytes = 0;
	if (state == SEND_CONNECT)
		complete_connect(stream, result);
	else if (state == SEND_BATCH && result == -EAGAIN)
		stream_await_writable(stream);
	else if (state == SEND_BATCH)
		note_batch_sent(stream, result);
	else if (stream->handshake_needs_room && stream->owner && !stream->error)
		stream_feed_tls(stream, (struct slice){ 0 });

	/* The owner goes first, so that what it adds shares the next send. */
	wake_if_room(stream);
	task_schedule(&stream->step);
}

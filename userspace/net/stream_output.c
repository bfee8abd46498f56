/*
 * Sending. Memory is queued and leaves in one send at the end of the turn, or as soon as the queue
 * is full. File ranges leave at once by sendfile, or are read at once to be
 * encrypted, because they are guaranteed only during the call.
 */
#include <errno.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/sendfile.h>
#include <unistd.h>

#include "base/metrics.h"
#include "net/socket_budget.h"
#include "net/stream_internal.h"

#define RECORD_BYTES (16 * KIB)

/* Whole TLS records that fit in 128 KiB once encrypted. */
#define QUEUE_BYTES (7 * RECORD_BYTES)

/* Below this, copying is cheaper than a shared reference count and a longer message. */
#define MIN_HELD_BYTES (4 * KIB)

/* What one stream may send before the others get a turn. A byte that was copied counts as more. */
#define BURST_BYTES MIB
#define COPIED_BYTE_WEIGHT 3

#define SENT_METRIC(path)                                                              \
	METRIC_COUNTER(sent_##path, "ringside_sent_bytes_total", "path=\"" #path "\"", \
		       "Bytes sent to clients, heads included, by the path that they took.")
SENT_METRIC(memory);
SENT_METRIC(sendfile);
SENT_METRIC(splice);
SENT_METRIC(ktls_memory);
SENT_METRIC(ktls_sendfile);
SENT_METRIC(user_tls);

static bool encrypts_here(const struct stream *stream)
{
	return stream->tls && !stream->tls->kernel_sends;
}

static bool is_broken(const struct stream *stream)
{
	return stream->error || stream->send_error;
}

static void count_sent(struct stream *stream, const struct metric *path, size_t count)
{
	stream->sent_bytes += count;
	if (stream->accepted && stream->peer.any.sa_family != AF_UNIX)
		metric_add(path, (int64_t)count);
}

static size_t pending_bytes(const struct stream *stream)
{
	return batch_length(stream->queued) + batch_length(stream->flying) +
	       (stream->tls ? buffer_length(&stream->tls->ciphertext) : 0);
}

static size_t room_bytes(const struct stream *stream)
{
	size_t pending = pending_bytes(stream);

	if (is_broken(stream) || stream->send_state == SEND_POLL ||
	    pending + RECORD_BYTES > QUEUE_BYTES)
		return 0;
	return QUEUE_BYTES - pending;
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
	return align_up(batch_length(stream->queued), RECORD_BYTES) - batch_length(stream->queued);
}

/* Whole records are encrypted from where they lie; only the two ends are copied first. */
static void encrypt_in_place(struct stream *stream, struct slice bytes)
{
	size_t gap = record_gap(stream);
	size_t whole = align_down(bytes.length - gap, RECORD_BYTES);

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
	struct batch *batch = room ? open_queue(stream) : NULL;

	if (!batch)
		return 0;
	bytes.length = MIN(bytes.length, room);
	if (!encrypts_here(stream)) {
		if (blob && bytes.length >= MIN_HELD_BYTES && batch_hold(batch, bytes, blob))
			slice_prefetch(bytes);
		else
			stream_write(stream, bytes);
	} else if (stream->established && bytes.length >= 2 * RECORD_BYTES) {
		encrypt_in_place(stream, bytes);
	} else {
		stream_write(stream, bytes);
	}
	send_if_full(stream);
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
		count_sent(stream, stream->tls ? &sent_ktls_memory : &sent_memory,
			   batch_length(stream->queued));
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

static void await_writable(struct stream *stream)
{
	io_uring_prep_poll_add(begin(stream, SEND_POLL), stream->fd, POLLOUT);
}

/* A peer that answers early and resets has still answered, so its input is read first. */
static void note_send_error(struct stream *stream, int code)
{
	if (code == EAGAIN || code == EINTR)
		return;
	if (code != EPIPE && code != ECONNRESET)
		stream_fail(stream, stream_error_from_errno(code));
	stream->send_error = stream_error_from_errno(code);
	stream_time_sending(stream);
	task_schedule(&stream->step);
}

static void note_taken(struct stream *stream, size_t bytes)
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
		note_send_error(stream, (int)-result);
	else
		stream->flying->sent_bytes += (size_t)result;
	note_taken(stream, (size_t)MAX(result, 0));
	if (!batch_length(stream->flying)) {
		batch_destroy(stream->flying);
		stream->flying = NULL;
	}
}

static void set_cork(struct stream *stream, bool corked)
{
	if (stream->corked != corked)
		setsockopt(stream->fd, IPPROTO_TCP, TCP_CORK, &(int){ corked }, sizeof(int));
	stream->corked = corked;
}

static void send_now(struct stream *stream, int flags)
{
	if (!seal(stream))
		return;

	ssize_t sent = sendmsg(stream->fd, batch_message(stream->flying),
			       flags | MSG_DONTWAIT | MSG_NOSIGNAL);

	note_batch_sent(stream, sent < 0 ? -errno : sent);
}

/* Sends what must precede a file range, to share a segment with it. False if some is left. */
static bool clear_the_way(struct stream *stream)
{
	if (is_broken(stream) || stream->send_state != SEND_NONE)
		return false;
	send_now(stream, MSG_MORE);
	return !pending_bytes(stream);
}

static size_t burst_left(struct stream *stream)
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
	    stream->flying || !stream->established || !burst_left(stream))
		return;
	stream->burst_bytes += COPIED_BYTE_WEIGHT * pending_bytes(stream);
	send_now(stream, 0);
	/* No completion follows a send that took everything. */
	wake_if_room(stream);
}

/* Without an offset, `fd` is a pipe. */
static ssize_t move_in_kernel(struct stream *stream, int fd, off_t *offset, size_t length)
{
	ssize_t result = offset ? sendfile(stream->fd, fd, offset, length)
				: splice(fd, NULL, stream->fd, NULL, length, SPLICE_F_NONBLOCK);
	const struct metric *from_file = stream->tls ? &sent_ktls_sendfile : &sent_sendfile;

	if (result > 0)
		count_sent(stream, offset ? from_file : &sent_splice, (size_t)result);
	return result;
}

static size_t send_without_copying(struct stream *stream, int fd, off_t *offset, size_t length,
				   bool more)
{
	size_t wanted = MIN(length, burst_left(stream));

	task_schedule(&stream->step);
	if (!clear_the_way(stream))
		return 0;

	/* sendfile ends with a push, which would make a runt segment of each range's tail. */
	if (more && wanted)
		set_cork(stream, true);

	ssize_t result = wanted ? move_in_kernel(stream, fd, offset, wanted) : 0;
	size_t sent = (size_t)MAX(result, 0);

	if (result < 0)
		note_send_error(stream, errno);
	else if (wanted && !sent)
		stream_fail(stream, STREAM_FILE_FAILED);
	stream->burst_bytes += sent;
	note_taken(stream, sent);

	/* The socket is full, or the burst is spent and the poll ends in the next turn. */
	if (sent < length && !is_broken(stream))
		await_writable(stream);
	return sent;
}

static size_t send_by_reading(struct stream *stream, int fd, off_t offset, size_t length, bool more)
{
	size_t wanted = MIN(length, room_bytes(stream));

	/* Space for the ranges that follow too, so that this one need not be moved. */
	char *room = wanted ? stream_reserve(stream, more ? room_bytes(stream) : wanted) : NULL;

	if (!room)
		return 0;

	ssize_t count = pread(fd, room, wanted, offset);

	if (count <= 0) {
		stream_fail(stream, STREAM_FILE_FAILED);
		return 0;
	}
	stream_commit(stream, (size_t)count);
	return (size_t)count;
}

size_t stream_file_appetite(const struct stream *stream)
{
	return encrypts_here(stream) ? room_bytes(stream) : BURST_BYTES;
}

size_t stream_send_file(struct stream *stream, int fd, uint64_t offset, size_t length, bool more)
{
	size_t sent =
		encrypts_here(stream)
			? send_by_reading(stream, fd, (off_t)offset, length, more)
			: send_without_copying(stream, fd, &(off_t){ (off_t)offset }, length, more);

	stream->owner_awaits_output |= !sent;
	return sent;
}

size_t stream_send_pipe(struct stream *stream, int fd, size_t length, bool more)
{
	stream_limit_unsent(stream);

	size_t sent = send_without_copying(stream, fd, NULL, length, more);

	stream->owner_awaits_output |= !sent;
	return sent;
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
		await_writable(stream);
	} else if (stream->close_notify_due) {
		send_close_notify(stream);
		task_schedule(&stream->step);
	} else if (!stream->polled_for_drain && socket_budget_must_drain(stream)) {
		/* With this mark, it is writable only once nothing is unsent. */
		setsockopt(stream->fd, IPPROTO_TCP, TCP_NOTSENT_LOWAT, &(int){ 1 }, sizeof(int));
		stream->polled_for_drain = true;
		await_writable(stream);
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
	set_cork(stream, false);
	if (stream->close_notify_due && stream->established && encrypts_here(stream)) {
		encrypt_queued(stream);
		send_close_notify(stream);
	}
	if (stream->handshake_needs_room)
		await_writable(stream);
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
		await_writable(stream);
	else if (state == SEND_BATCH)
		note_batch_sent(stream, result);
	else if (stream->handshake_needs_room && stream->owner && !stream->error)
		stream_feed_tls(stream, (struct slice){ 0 });

	/* The owner goes first, so that what it adds shares the next send. */
	wake_if_room(stream);
	task_schedule(&stream->step);
}

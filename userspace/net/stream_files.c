/*
 * Sending file ranges and pipes. A range is guaranteed only during the call, so it leaves at once
 * by sendfile, or is read at once to be encrypted.
 */
#include <errno.h>
#include <fcntl.h>
#include <linux/sock_diag.h>
#include <sys/sendfile.h>
#include <unistd.h>

#include "net/stream_output.h"

SENT_METRIC(sendfile);
SENT_METRIC(splice);
SENT_METRIC(ktls_sendfile);

/* Sends what must precede a file range, to share a segment with it. False if some is left. */
static bool clear_the_way(struct stream *stream)
{
	if (is_broken(stream) || stream->send_state != SEND_NONE)
		return false;
	stream_send_now(stream, MSG_MORE);
	return !pending_bytes(stream);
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
	size_t wanted = MIN(length, stream_burst_left(stream));

	task_schedule(&stream->step);
	if (!clear_the_way(stream))
		return 0;

	/* sendfile ends with a push, which would make a runt segment of each range's tail. */
	if (more && wanted)
		stream_set_cork(stream, true);

	ssize_t result = wanted ? move_in_kernel(stream, fd, offset, wanted) : 0;
	size_t sent = (size_t)MAX(result, 0);

	if (result < 0)
		stream_note_send_error(stream, errno);
	else if (wanted && !sent)
		stream_fail(stream, STREAM_FILE_FAILED);
	stream->burst_bytes += sent;
	stream_note_taken(stream, sent);

	/* The socket is full, or the burst is spent and the poll ends in the next turn. */
	if (sent < length && !is_broken(stream))
		stream_await_writable(stream);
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

bool stream_avoids_copies(const struct stream *stream)
{
	return !encrypts_here(stream);
}

/* Half of what the send buffer has free, since the kernel counts its own overhead there too. */
static size_t socket_room(const struct stream *stream)
{
	uint32_t memory[SK_MEMINFO_VARS];
	socklen_t size = sizeof(memory);

	if (stream->unsent_limited ||
	    getsockopt(stream->fd, SOL_SOCKET, SO_MEMINFO, memory, &size) ||
	    memory[SK_MEMINFO_SNDBUF] < memory[SK_MEMINFO_WMEM_QUEUED])
		return 0;
	return (memory[SK_MEMINFO_SNDBUF] - memory[SK_MEMINFO_WMEM_QUEUED]) / 2;
}

size_t stream_frame_appetite(const struct stream *stream, size_t limit)
{
	if (limit >= 2 * STREAM_RECORD_BYTES)
		limit = MIN(limit, MIN(room_bytes(stream), socket_room(stream)));
	return MAX(align_down(limit, STREAM_RECORD_BYTES), STREAM_RECORD_BYTES);
}

/* Returns how much the socket took. With MSG_MORE, kTLS keeps the record open for the payload. */
static size_t begin_frame(struct stream *stream, struct slice header)
{
	task_schedule(&stream->step);
	if (is_broken(stream) || stream->send_state != SEND_NONE)
		return 0;
	stream_set_cork(stream, true);

	/* What is queued ends its own record, so that the frame begins one. */
	stream_send_now(stream, 0);
	if (pending_bytes(stream) || is_broken(stream))
		return 0;

	ssize_t sent = 0;

	if (stream_burst_left(stream))
		sent = send(stream->fd, header.data, header.length,
			    MSG_MORE | MSG_DONTWAIT | MSG_NOSIGNAL);
	if (sent < 0)
		stream_note_send_error(stream, errno);
	if (sent <= 0 && !is_broken(stream))
		stream_await_writable(stream);
	return (size_t)MAX(sent, 0);
}

static void queue_rest_of_frame(struct stream *stream, int fd, off_t offset, size_t length)
{
	char *room = stream_reserve(stream, length);

	if (room && pread(fd, room, length, offset) == (ssize_t)length)
		stream_commit(stream, length);
	else if (room)
		stream_fail(stream, STREAM_FILE_FAILED);
}

/*
 * kTLS looks for room in the socket before each part of a record, but an open record does not count
 * against that room. So it takes all of a frame that fits one record, or not even the header.
 */
bool stream_send_file_frame(struct stream *stream, struct slice header, int fd, uint64_t offset,
			    size_t length)
{
	size_t header_sent = begin_frame(stream, header);
	off_t position = (off_t)offset;

	stream->owner_awaits_output |= !header_sent;
	if (!header_sent)
		return false;
	stream_count_memory(stream, header_sent);
	if (header_sent < header.length)
		stream_write(stream, slice_skip(header, header_sent));
	else if (move_in_kernel(stream, fd, &position, length) < 0)
		stream_note_send_error(stream, errno);

	size_t sent = (size_t)position - offset;

	stream->burst_bytes += header_sent + sent;
	stream_note_taken(stream, header_sent + sent);
	if (sent < length)
		queue_rest_of_frame(stream, fd, position, length - sent);
	return true;
}

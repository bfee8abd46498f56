/* What stream_output.c, which queues memory, shares with stream_files.c. */
#pragma once

#include "base/metrics.h"
#include "net/stream_internal.h"

/* Whole TLS records that fit in 128 KiB once encrypted. */
#define QUEUE_BYTES (7 * STREAM_RECORD_BYTES)

/* What one stream may send before the others get a turn. */
#define BURST_BYTES MIB

#define SENT_METRIC(path)                                                              \
	METRIC_COUNTER(sent_##path, "ringside_sent_bytes_total", "path=\"" #path "\"", \
		       "Bytes sent to clients, heads included, by the path that they took.")

static inline bool encrypts_here(const struct stream *stream)
{
	return stream->tls && !stream->tls->kernel_sends;
}

static inline bool is_broken(const struct stream *stream)
{
	return stream->error || stream->send_error;
}

static inline void count_sent(struct stream *stream, const struct metric *path, size_t count)
{
	stream->sent_bytes += count;
	if (stream->accepted && stream->peer.any.sa_family != AF_UNIX)
		metric_add(path, (int64_t)count);
}

static inline size_t pending_bytes(const struct stream *stream)
{
	return batch_length(stream->queued) + batch_length(stream->flying) +
	       (stream->tls ? buffer_length(&stream->tls->ciphertext) : 0);
}

static inline size_t room_bytes(const struct stream *stream)
{
	size_t pending = pending_bytes(stream);

	if (is_broken(stream) || stream->send_state == SEND_POLL ||
	    pending + STREAM_RECORD_BYTES > QUEUE_BYTES)
		return 0;
	return QUEUE_BYTES - pending;
}

void stream_count_memory(struct stream *stream, size_t count);
size_t stream_burst_left(struct stream *stream);

/* Sends what is queued, as far as the socket takes it. */
void stream_send_now(struct stream *stream, int flags);

/* The stream's next step takes the cork out. */
void stream_set_cork(struct stream *stream, bool corked);

void stream_await_writable(struct stream *stream);
void stream_note_taken(struct stream *stream, size_t bytes);

/* EAGAIN is no error. */
void stream_note_send_error(struct stream *stream, int code);

/*
 * What the stream's files share. A stream has at most one operation in the kernel for each
 * direction. Completions record what happened; the `step` task starts whatever is due next, so it
 * alone frees the stream.
 */
#pragma once

#include "net/batch.h"
#include "net/stream.h"
#include "net/tls/session.h"

enum receive_state {
	RECEIVE_NONE,
	RECEIVE_SHARED, /* multishot, into the thread's small buffers */
	RECEIVE_DIRECT, /* bulk: one large read that does not wait */
	RECEIVE_POLL, /* bulk: waiting without a buffer */
	RECEIVE_WATCH, /* after the end of input or while lent, for a hang-up or reset */
};

enum send_state {
	SEND_NONE,
	SEND_CONNECT,
	SEND_BATCH,
	SEND_POLL, /* until the socket is writable */
};

struct stream {
	struct task step, *owner; /* no owner once it is closing */
	struct timer timer; /* for connecting, then sending, then lingering */
	struct tls_session *tls;
	int fd;
	enum stream_error error;
	bool established, accepted;

	struct operation receive;
	enum receive_state receive_state;
	enum stream_input input_state;
	struct proxy_header *proxy_header; /* until all of it has come */
	struct buffer input;
	struct buffer receiving; /* of a direct read */
	struct splice_pipe *pipe; /* while the owner reads the socket by splice_peek() */
	bool receive_cancelled, bulk, readable, socket_ended;
	bool lent, hung_up;
	uint64_t read_bytes, sent_bytes;
	const volatile __u64 *expected_bytes;

	struct operation send;
	enum send_state send_state;
	enum stream_error send_error; /* becomes `error` once the input before it has been read */
	struct batch *queued; /* plaintext */
	struct batch *flying;
	bool unsent_limited;
	bool send_cancelled, owner_awaits_output, corked, handshake_needs_room;
	bool ending, close_notify_due, polled_for_end, polled_for_drain, output_ended;
	int64_t burst_ms;
	size_t burst_bytes;

	int64_t send_timeout_ms;
	int unacknowledged_bytes; /* at the last look */
	unsigned ticks; /* of a stalled send, or of lingering */
	bool wants_linger, lingering, heard;

	struct address peer;
	struct stream_group *group;
	struct list group_link;
	struct account account;
	size_t own_bytes; /* the part of it that is not the owner's */
	int64_t progress_ms; /* when a brisk peer would have got as far as this one has */

	struct list socket_link; /* in the thread's socket budget */
	size_t socket_bytes; /* the kernel's, at the last survey */
	bool socket_is_busy; /* its queues may hold something */
};

static inline void stream_wake_owner(struct stream *stream)
{
	if (stream->owner)
		task_schedule(stream->owner);
}

void stream_fail(struct stream *stream, enum stream_error error);
enum stream_error stream_error_from_errno(int code);

/* Brings the account up to date with the stream's buffers. */
void stream_weigh(struct stream *stream);
void stream_write_off(struct stream *stream);
void stream_note_progress(struct stream *stream, size_t bytes);
int64_t stream_lag_ms(const struct stream *stream);

/* The owner has left so much input that no more is read. */
bool stream_is_backed_up(const struct stream *stream);

/* Restarts the send timeout. */
void stream_time_sending(struct stream *stream);

/* Gives TLS these bytes, or none to let the handshake go on. */
void stream_feed_tls(struct stream *stream, struct slice received);

/* A read gave 0 or a negated errno. */
void stream_take_no_bytes(struct stream *stream, int result);

void stream_input_complete(struct operation *operation, int result, unsigned flags);
void stream_input_step(struct stream *stream);
void stream_input_cancel(struct stream *stream);

void stream_output_complete(struct operation *operation, int result, unsigned flags);
void stream_output_step(struct stream *stream);
void stream_output_cancel(struct stream *stream);

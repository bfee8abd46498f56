/*
 * One connected socket, with or without TLS, on the calling thread's loop. The stream schedules its
 * owner when it is established, when input arrives or ends, when it fails, and when room that was
 * found lacking has come back. An idle stream holds no buffer.
 */
#pragma once

#include "base/account.h"
#include "base/blob.h"
#include "net/address.h"
#include "net/loop.h"
#include "net/tls/tls.h"

/* A stream stops receiving while more than this is left unconsumed. */
#define STREAM_INPUT_BYTES (64 * KIB)

/* The most plaintext that one TLS record holds. */
#define STREAM_RECORD_BYTES (16 * KIB)

struct stream;

/* Streams that are counted together until their descriptors are closed. */
struct stream_group {
	struct list streams;
	size_t count;
	struct task *emptied; /* if set, scheduled when `count` falls to 0 */
	struct budget budget;
	size_t gauged_bytes;
};

void stream_group_init(struct stream_group *group);

/*
 * Past the limit, those that hold most and have lagged longest fail with STREAM_SHED. It covers the
 * streams that join after the first call.
 */
void stream_group_limit_memory(struct stream_group *group, size_t limit_bytes);

/* Fails every stream with STREAM_ABORTED; those that are closing are reset. */
void stream_group_abort(struct stream_group *group);

/*
 * Takes a non-blocking socket, and closes it on returning NULL for lack of memory. `tls` and
 * `group` may be NULL. The owner times the handshake.
 */
struct stream *stream_accept(int fd, const struct address *peer, struct tls_server *tls,
			     struct stream_group *group, struct task *owner);

/*
 * Straight after stream_accept(): a header of the PROXY protocol must come first, even before TLS.
 * The client that it names becomes the stream's peer.
 */
void stream_expect_proxy_header(struct stream *stream);

/*
 * With `tls`, the peer must prove `name`, a DNS name or a bare IP address. The timeout covers the
 * handshake too. Output may be queued at once. NULL only for lack of memory.
 */
struct stream *stream_connect(const struct address *peer, struct tls_client *tls, const char *name,
			      int64_t timeout_ms, struct task *owner);

/*
 * Straight after stream_connect(), for a neighbour: leaves from the host of `source` if that is of
 * the right family, and keeps the kernel's receive buffer under 1 MiB.
 */
void stream_connect_as_neighbour(struct stream *stream, const struct address *source);

/* Keeps the kernel from queueing much more output than the network can carry at the moment. */
void stream_limit_unsent(struct stream *stream);

void stream_set_owner(struct stream *stream, struct task *owner);

/* The stream fails when the peer takes no output for this long: 60 s unless set. */
void stream_set_send_timeout(struct stream *stream, int64_t timeout_ms);

enum stream_close {
	STREAM_FLUSH, /* sends what is queued first */
	STREAM_LINGER, /* and then discards input until the peer is quiet, so that no reset follows
			*/
	STREAM_RESET, /* at once, and the peer sees an error rather than an end */
};

/* Gives the stream up; it frees itself later and never schedules its owner again. */
void stream_close(struct stream *stream, enum stream_close how);

/* Connected, and past any handshake. It stays true after a failure. */
bool stream_is_established(const struct stream *stream);
bool stream_is_secure(const struct stream *stream);
bool stream_negotiated_http2(const struct stream *stream);
const struct address *stream_peer(const struct stream *stream);

#define STREAM_ERRORS(X)                                    \
	X(OK, "no error")                                   \
	X(REFUSED, "connection refused")                    \
	X(UNREACHABLE, "no route to the host")              \
	X(TIMED_OUT, "timed out")                           \
	X(PEER_RESET, "connection reset")                   \
	X(TLS_FAILED, "TLS protocol error")                 \
	X(BAD_CERTIFICATE, "certificate not accepted")      \
	X(BAD_PROXY_HEADER, "no valid PROXY header")        \
	X(EXHAUSTED, "out of memory, descriptors or ports") \
	X(FILE_FAILED, "cannot read the file being sent")   \
	X(SHED, "closed to free memory")                    \
	X(ABORTED, "aborted")

enum stream_error {
#define X(name, text) STREAM_##name,
	STREAM_ERRORS(X)
#undef X
};

/* The first failure. From then on output is discarded, but input that arrived can still be read. */
enum stream_error stream_error(const struct stream *stream);

/* Fails it, to make room for others. */
void stream_shed(struct stream *stream, enum stream_error error);

/* For what the owner holds, until it closes the stream. Any charge may shed any of the group. */
struct account *stream_account(struct stream *stream);

/* The peer has had no reason to make progress until now. */
void stream_forgive_lag(struct stream *stream);

/* Static text for a log; for TLS it gives OpenSSL's reason. */
const char *stream_error_text(const struct stream *stream);

/* All unconsumed input. Valid until stream_consume() or the return to the loop. */
struct slice stream_peek(const struct stream *stream);
void stream_consume(struct stream *stream, size_t count);

/* What follows the bytes that stream_peek() shows. */
enum stream_input {
	STREAM_INPUT_OPEN,
	STREAM_INPUT_ENDED,
	STREAM_INPUT_CUT, /* by a failure, or TLS ended without close_notify */
};

enum stream_input stream_input(const struct stream *stream);

/*
 * Output is queued and leaves in one send, when the turn ends or the queue is full. The owner keeps
 * the queue bounded by asking for room: after an answer of 0 it is scheduled when there is some.
 */
size_t stream_room(struct stream *stream);

/* Copies all of `bytes`, whatever the room. */
void stream_write(struct stream *stream, struct slice bytes);

/* The same, but a large run of a `blob` is held rather than copied, unless it is encrypted here. */
void stream_write_shared(struct stream *stream, struct slice bytes, struct blob *blob);

/* The same in place: space for `size` bytes, or NULL after a failure, then how many were written.
 */
char *stream_reserve(struct stream *stream, size_t size);
void stream_commit(struct stream *stream, size_t count);

/*
 * These take as much as there is room for, and return how much. After 0, the owner is scheduled
 * when it is worth trying again. Given a `blob`, large runs are held rather than copied. A file
 * range is not touched after the call, except by the kernel; `more` says that another follows.
 */
size_t stream_send_memory(struct stream *stream, struct slice bytes, struct blob *blob);
size_t stream_send_file(struct stream *stream, int fd, uint64_t offset, size_t length, bool more);

/* The most that stream_send_file() could take now; not 0 while there is room. */
size_t stream_file_appetite(const struct stream *stream);

/* Like stream_send_file(), from a pipe that holds `length` bytes, on a stream without TLS. */
size_t stream_send_pipe(struct stream *stream, int fd, size_t length, bool more);

/* Whether file ranges and blobs reach the kernel without a copy: with kTLS, or without TLS. */
bool stream_avoids_copies(const struct stream *stream);

/*
 * For such a stream: sends a header and a file range, all or nothing. After false, the owner is
 * scheduled when it is worth trying again. Should the socket take only the start, the rest is
 * copied into the queue, so a frame that has begun never depends on the file again.
 */
bool stream_send_file_frame(struct stream *stream, struct slice header, int fd, uint64_t offset,
			    size_t length);

/* A size for such a frame that the socket is likely to take whole: 1 TLS record, or up to `limit`.
 */
size_t stream_frame_appetite(const struct stream *stream, size_t limit);

/* Whether the kernel has taken all output. After false, the owner is scheduled when it has. */
bool stream_is_flushed(struct stream *stream);

/* Ends the output after what is queued; input goes on. */
void stream_shutdown(struct stream *stream);

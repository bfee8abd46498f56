/* The life of a stream: opening, timeouts, failing and closing. */
#include <errno.h>
#include <linux/sockios.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "net/receive_buffers.h"
#include "net/socket_budget.h"
#include "net/splice.h"
#include "net/stream_internal.h"

#define DEFAULT_SEND_TIMEOUT_MS 60000
#define STALL_TICKS 4
#define LINGER_TICK_MS 500
#define LINGER_MAX_TICKS 20
#define NEIGHBOUR_RECEIVE_BYTES (384 * KIB) /* the kernel doubles it */
#define UNSENT_BYTES (256 * KIB)

void stream_group_init(struct stream_group *group)
{
	*group = (struct stream_group){ 0 };
	list_init(&group->streams);
}

void stream_group_abort(struct stream_group *group)
{
	list_for_each(link, &group->streams)
		stream_fail(CONTAINER_OF(link, struct stream, group_link), STREAM_ABORTED);
}

enum stream_error stream_error_from_errno(int code)
{
	switch (code) {
	case ECONNREFUSED:
		return STREAM_REFUSED;
	case ENETUNREACH:
	case EHOSTUNREACH:
	case ENETDOWN:
	case EAFNOSUPPORT:
	case EACCES:
	case EPERM:
		return STREAM_UNREACHABLE;
	case ETIMEDOUT:
		return STREAM_TIMED_OUT;
	case EMFILE:
	case ENFILE:
	case ENOMEM:
	case ENOBUFS:
	case EADDRNOTAVAIL:
		return STREAM_EXHAUSTED;
	case EIO:
		return STREAM_FILE_FAILED;
	default:
		return STREAM_PEER_RESET;
	}
}

void stream_fail(struct stream *stream, enum stream_error error)
{
	if (stream->error)
		return;
	stream->error = error;
	if (stream->input_state == STREAM_INPUT_OPEN)
		stream->input_state = STREAM_INPUT_CUT;
	stream_wake_owner(stream);
	task_schedule(&stream->step);
}

static void close_socket(struct stream *stream)
{
	/* A reset would overtake the alert that says what TLS objected to. */
	bool reset = stream->error && stream->error != STREAM_TLS_FAILED &&
		     stream->error != STREAM_BAD_CERTIFICATE;

	if (stream->fd < 0)
		return;
	if (reset)
		setsockopt(stream->fd, SOL_SOCKET, SO_LINGER, &(struct linger){ .l_onoff = 1 },
			   sizeof(struct linger));
	io_uring_prep_close(loop_prepare(NULL), stream->fd);
}

static void destroy(struct stream *stream)
{
	struct stream_group *group = stream->group;

	close_socket(stream);
	stream_write_off(stream);
	socket_budget_leave(stream);
	list_remove(&stream->group_link);
	if (group && !--group->count && group->emptied)
		task_schedule(group->emptied);
	timer_stop(&stream->timer);
	task_cancel(&stream->step);
	tls_session_destroy(stream->tls);
	batch_destroy(stream->queued);
	batch_destroy(stream->flying);
	buffer_release(&stream->input);
	free(stream->proxy_header);
	free(stream);
}

/* Whether the kernel's count of bytes that the peer has yet to acknowledge has moved. */
static bool sample_send_queue(struct stream *stream)
{
	int former = stream->unacknowledged_bytes;

	if (ioctl(stream->fd, SIOCOUTQ, &stream->unacknowledged_bytes))
		stream->unacknowledged_bytes = 0;
	return stream->unacknowledged_bytes != former;
}

void stream_time_sending(struct stream *stream)
{
	if (!stream->established && !stream->accepted)
		return;
	stream->ticks = 0;
	timer_start(&stream->timer, stream->send_timeout_ms / STALL_TICKS);
}

/*
 * A socket turns writable only when a third of its buffer is free, which can take a slow reader
 * longer than the timeout, so progress is read from the send queue.
 */
static void check_stall(struct stream *stream)
{
	stream->ticks = sample_send_queue(stream) ? 0 : stream->ticks + 1;
	if (stream->ticks >= STALL_TICKS)
		stream_fail(stream, STREAM_TIMED_OUT);
	else
		timer_start(&stream->timer, stream->send_timeout_ms / STALL_TICKS);
}

static void check_linger(struct stream *stream)
{
	sample_send_queue(stream);
	stream->wants_linger = (stream->heard || stream->unacknowledged_bytes) &&
			       ++stream->ticks < LINGER_MAX_TICKS;
	stream->heard = false;
	timer_start(&stream->timer, LINGER_TICK_MS);
}

static void handle_timer(struct stream *stream)
{
	timer_stop(&stream->timer);
	if (!stream->established && !stream->accepted)
		stream_fail(stream, STREAM_TIMED_OUT);
	else if (stream->send_error)
		stream_fail(stream, stream->send_error);
	else if (stream->lingering)
		check_linger(stream);
	else if (stream->send_state != SEND_NONE)
		check_stall(stream);
}

/* For a stream without an owner: whether it has nothing left to do. */
static bool is_finished(struct stream *stream)
{
	if (stream->error || !stream->established)
		return true;
	if (!stream->output_ended)
		return false;
	if (!stream->wants_linger || stream->socket_ended)
		return true;
	if (!stream->lingering) {
		shutdown(stream->fd, SHUT_WR);
		stream->lingering = true;
		stream->heard = false;
		stream->ticks = 0;
		timer_start(&stream->timer, LINGER_TICK_MS);
	}
	return false;
}

static void step(struct task *task)
{
	struct stream *stream = CONTAINER_OF(task, struct stream, step);

	if (timer_has_expired(&stream->timer))
		handle_timer(stream);
	if (!stream->error && (stream->owner || stream->established))
		stream_output_step(stream);
	if (!stream->error && (stream->owner || !is_finished(stream))) {
		stream_input_step(stream);
		stream_weigh(stream);
		return;
	}
	stream_input_cancel(stream);
	stream_output_cancel(stream);
	if (!stream->owner && stream->receive_state == RECEIVE_NONE &&
	    stream->send_state == SEND_NONE)
		destroy(stream);
}

static struct stream *create(int fd, const struct address *peer, struct task *owner)
{
	struct stream *stream = receive_buffers_prepare() ? malloc(sizeof(*stream)) : NULL;

	if (!stream)
		return NULL;
	*stream = (struct stream){ .owner = owner,
				   .fd = fd,
				   .receive.complete = stream_input_complete,
				   .send.complete = stream_output_complete,
				   .send_timeout_ms = DEFAULT_SEND_TIMEOUT_MS,
				   .peer = *peer };
	list_init(&stream->group_link);
	list_init(&stream->socket_link);
	task_init(&stream->step, step);
	timer_init(&stream->timer, &stream->step);
	task_schedule(&stream->step);
	return stream;
}

struct stream *stream_accept(int fd, const struct address *peer, struct tls_server *tls,
			     struct stream_group *group, struct task *owner)
{
	struct stream *stream = create(fd, peer, owner);

	if (!stream) {
		close(fd);
		return NULL;
	}
	stream->accepted = true;
	stream->established = !tls;
	if (tls && !(stream->tls = tls_session_accept(tls, fd))) {
		destroy(stream);
		return NULL;
	}
	if (group) {
		stream->group = group;
		list_append(&group->streams, &stream->group_link);
		group->count++;
		stream->account.budget = group->budget.overdrawn ? &group->budget : NULL;
		stream_forgive_lag(stream);
	}
	socket_budget_join(stream);
	return stream;
}

struct stream *stream_connect(const struct address *peer, struct tls_client *tls, const char *name,
			      int64_t timeout_ms, struct task *owner)
{
	struct stream *stream = create(-1, peer, owner);

	if (!stream)
		return NULL;
	if (tls && !(stream->tls = tls_session_connect(tls, name, address_port(peer)))) {
		destroy(stream);
		return NULL;
	}
	stream->fd = socket(peer->any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	if (stream->fd < 0) {
		stream_fail(stream, stream_error_from_errno(errno));
		return stream;
	}
	setsockopt(stream->fd, IPPROTO_TCP, TCP_NODELAY, &(int){ 1 }, sizeof(int));
	socket_budget_join(stream);
	stream->send_state = SEND_CONNECT;
	io_uring_prep_connect(loop_prepare(&stream->send), stream->fd, &stream->peer.any,
			      address_size(peer));
	timer_start(&stream->timer, timeout_ms);
	return stream;
}

void stream_connect_as_neighbour(struct stream *stream, const struct address *source)
{
	struct address host = *source;

	if (stream->fd < 0)
		return;
	setsockopt(stream->fd, SOL_SOCKET, SO_RCVBUF, &(int){ NEIGHBOUR_RECEIVE_BYTES },
		   sizeof(int));
	if (host.any.sa_family != stream->peer.any.sa_family)
		return;
	*(host.any.sa_family == AF_INET6 ? &host.v6.sin6_port : &host.v4.sin_port) = 0;
	setsockopt(stream->fd, IPPROTO_IP, IP_BIND_ADDRESS_NO_PORT, &(int){ 1 }, sizeof(int));
	if (bind(stream->fd, &host.any, address_size(&host)) != 0)
		stream_fail(stream, stream_error_from_errno(errno));
}

void stream_limit_unsent(struct stream *stream)
{
	if (!stream->unsent_limited)
		setsockopt(stream->fd, IPPROTO_TCP, TCP_NOTSENT_LOWAT, &(int){ UNSENT_BYTES },
			   sizeof(int));
	stream->unsent_limited = true;
}

void stream_close(struct stream *stream, enum stream_close how)
{
	splice_end(stream);
	stream->owner = NULL;
	stream->wants_linger =
		how == STREAM_LINGER || (stream->accepted && buffer_length(&stream->input));
	buffer_release(&stream->input);
	if (how == STREAM_RESET)
		stream_fail(stream, STREAM_ABORTED);
	stream_shutdown(stream);
}

void stream_set_owner(struct stream *stream, struct task *owner)
{
	stream->owner = owner;
}

void stream_set_send_timeout(struct stream *stream, int64_t timeout_ms)
{
	stream->send_timeout_ms = timeout_ms;
}

bool stream_is_established(const struct stream *stream)
{
	return stream->established;
}

bool stream_is_secure(const struct stream *stream)
{
	return stream->tls;
}

bool stream_negotiated_http2(const struct stream *stream)
{
	return stream->tls && stream->established && tls_session_negotiated_http2(stream->tls);
}

const struct address *stream_peer(const struct stream *stream)
{
	return &stream->peer;
}

enum stream_error stream_error(const struct stream *stream)
{
	return stream->error;
}

const char *stream_error_text(const struct stream *stream)
{
	static const char *const texts[] = {
#define X(name, text) text,
		STREAM_ERRORS(X)
#undef X
	};

	return stream->tls && stream->tls->failure ? stream->tls->failure : texts[stream->error];
}

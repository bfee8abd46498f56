#include "net/splice.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

#include "net/socket_budget.h"
#include "net/stream_internal.h"

#define PIPE_BYTES (256 * KIB)

struct splice_pipe {
	int fds[2];
	size_t held_bytes;
	struct splice_pipe *next;
};

static __thread struct splice_pipe *spare_pipes;
static __thread unsigned pipe_count;
static __thread struct task cleanup;

static void destroy_pipe(struct splice_pipe *pipe)
{
	close(pipe->fds[0]);
	close(pipe->fds[1]);
	free(pipe);
	pipe_count--;
}

static void destroy_spare_pipes(struct task *task)
{
	while (spare_pipes) {
		struct splice_pipe *pipe = spare_pipes;

		spare_pipes = pipe->next;
		destroy_pipe(pipe);
	}
	task->run = NULL;
}

/* A user who is over the kernel's allowance gets pipes so small that copying is faster. */
static struct splice_pipe *create_pipe(void)
{
	struct splice_pipe *pipe = pipe_count < SPLICE_MAX_PIPES ? calloc(1, sizeof(*pipe)) : NULL;

	if (!pipe || pipe2(pipe->fds, O_NONBLOCK | O_CLOEXEC) != 0) {
		free(pipe);
		return NULL;
	}
	pipe_count++;
	if (fcntl(pipe->fds[0], F_SETPIPE_SZ, (int)PIPE_BYTES) < 0) {
		destroy_pipe(pipe);
		return NULL;
	}
	if (!cleanup.run) {
		task_init(&cleanup, destroy_spare_pipes);
		loop_at_destroy(&cleanup);
	}
	return pipe;
}

bool splice_begin(struct stream *stream)
{
	if (stream->tls)
		return false;
	stream->pipe = spare_pipes ?: create_pipe();
	if (!stream->pipe)
		return false;
	spare_pipes = stream->pipe->next;
	stream->bulk = stream->readable = true;
	stream_input_cancel(stream);
	return true;
}

/* A receive that is still in the kernel could take bytes out of their turn. */
bool splice_is_ready(const struct stream *stream)
{
	return stream->pipe && stream->readable && stream->receive_state == RECEIVE_NONE &&
	       stream->input_state == STREAM_INPUT_OPEN;
}

static void refill(struct stream *stream, size_t limit)
{
	ssize_t count =
		splice(stream->fd, NULL, stream->pipe->fds[1], NULL, limit, SPLICE_F_NONBLOCK);

	if (count > 0) {
		stream->pipe->held_bytes = (size_t)count;
		socket_budget_note_received(stream, (size_t)count);
		return;
	}
	stream_take_no_bytes(stream, count ? -errno : 0);
	stream->readable = false;
	task_schedule(&stream->step);
}

size_t splice_peek(struct stream *stream, uint64_t limit, int *fd)
{
	struct splice_pipe *pipe = stream->pipe;

	if (!pipe)
		return 0;
	if (!pipe->held_bytes && !buffer_length(&stream->input) && splice_is_ready(stream))
		refill(stream, MIN(limit, PIPE_BYTES));
	*fd = pipe->fds[0];
	return pipe->held_bytes;
}

void splice_consume(struct stream *stream, size_t count)
{
	stream->pipe->held_bytes -= count;
	stream_note_progress(stream, count);
}

void splice_end(struct stream *stream)
{
	struct splice_pipe *pipe = stream->pipe;

	if (!pipe)
		return;
	stream->pipe = NULL;
	stream->bulk = false;
	task_schedule(&stream->step);
	if (pipe->held_bytes) {
		destroy_pipe(pipe);
		return;
	}
	pipe->next = spare_pipes;
	spare_pipes = pipe;
}

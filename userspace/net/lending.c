#include "net/lending.h"

#include "net/stream_internal.h"

void lending_begin(struct stream *stream)
{
	if (stream->lent)
		return;
	stream->lent = true;
	stream_input_cancel(stream);
}

void lending_end(struct stream *stream)
{
	if (!stream->lent)
		return;
	stream->lent = false;
	stream_input_cancel(stream);
	task_schedule(&stream->step);
}

bool lending_is_pending(const struct stream *stream)
{
	return stream->receive_state == RECEIVE_SHARED || stream->receive_state == RECEIVE_DIRECT;
}

bool lending_is_mid_segment(const struct stream *stream)
{
	return stream->bulk;
}

bool lending_has_hung_up(const struct stream *stream)
{
	return stream->hung_up || stream->input_state != STREAM_INPUT_OPEN;
}

int lending_descriptor(const struct stream *stream)
{
	return stream->fd;
}

uint64_t lending_read_bytes(const struct stream *stream)
{
	return stream->read_bytes;
}

uint64_t lending_written_bytes(const struct stream *stream)
{
	return stream->sent_bytes + batch_length(stream->queued);
}

void lending_expect(struct stream *stream, const volatile __u64 *bytes)
{
	stream->expected_bytes = bytes;
}

void lending_put_back(struct stream *stream, struct slice bytes)
{
	struct buffer input = { 0 };

	buffer_append(&input, bytes);
	buffer_append(&input, stream_peek(stream));
	buffer_release(&stream->input);
	stream->input = input;
	if (input.failed)
		stream_fail(stream, STREAM_EXHAUSTED);
}

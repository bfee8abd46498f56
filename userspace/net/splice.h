/* Takes a plaintext stream's input into a pipe, so that it never enters this process. */
#pragma once

#include "net/stream.h"

/* More pipes than this on one thread are refused. */
#define SPLICE_MAX_PIPES 64

/* Input that has been received already stays in stream_peek(). False without a pipe, or with TLS.
 */
bool splice_begin(struct stream *stream);

/*
 * How many bytes, which precede any in stream_peek(), can be read from `*fd`. An empty pipe is
 * first refilled with at most `limit`. After 0, the owner is scheduled when there is news.
 */
size_t splice_peek(struct stream *stream, uint64_t limit, int *fd);
void splice_consume(struct stream *stream, size_t count);

/* Whether splice_peek() may have more to show than it had. */
bool splice_is_ready(const struct stream *stream);

/* Goes back to ordinary receiving, and drops what the pipe holds. Harmless without a beginning. */
void splice_end(struct stream *stream);

/*
 * Lends a plaintext stream's socket to a program in the kernel. A lent stream sends as usual but
 * does not receive, so that segments which the program takes do not wake the thread.
 */
#pragma once

#include "net/stream.h"

/* The owner is scheduled when receiving has stopped, and when the peer hangs up. */
void lending_begin(struct stream *stream);

/* Harmless without a beginning. */
void lending_end(struct stream *stream);

/* Whether more input can still come from a receive that began earlier. */
bool lending_is_pending(const struct stream *stream);

/* Whether the last read may have ended inside a segment. */
bool lending_is_mid_segment(const struct stream *stream);

bool lending_has_hung_up(const struct stream *stream);

int lending_descriptor(const struct stream *stream);

/* Since the stream began; those written include what is still queued. For accepted streams. */
uint64_t lending_read_bytes(const struct stream *stream);
uint64_t lending_written_bytes(const struct stream *stream);

/*
 * A program's way to the reader can be slower than the end of input, which is therefore not
 * believed while fewer than `*bytes` have been read. NULL ends that.
 */
void lending_expect(struct stream *stream, const volatile __u64 *bytes);

/* Puts bytes before all unconsumed input. */
void lending_put_back(struct stream *stream, struct slice bytes);

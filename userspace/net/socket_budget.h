/*
 * Bounds the kernel's memory for the calling thread's sockets, which counts against a cgroup's
 * limit. Traffic is only added up. The kernel is asked when the sum says that the limit may be
 * near. Past it, the streams that hold most and lag longest fail with STREAM_SHED.
 */
#pragma once

#include "base/macros.h"

struct stream;

/* It covers the streams that are made from now on, and lasts as long as the thread's loop. */
void socket_budget_start(size_t limit_bytes);

/* The rest is for streams, and does nothing on a thread without a budget. */

void socket_budget_join(struct stream *stream);
void socket_budget_leave(struct stream *stream);
void socket_budget_note_sent(struct stream *stream, size_t bytes);
void socket_budget_note_received(struct stream *stream, size_t bytes);

/* Whether a close could leave output with the kernel that is too much to go uncounted. */
bool socket_budget_must_drain(const struct stream *stream);

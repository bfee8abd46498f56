/*
 * Stands in for libcurl, so that no transfer opens a socket. While answers play, the thread's
 * monotonic clock moves only when it waits with nothing to receive.
 */
#pragma once

#include "base/slice.h"

/* Each transfer gets the next, `step_bytes` at a time. One that starts with "!" has status 503. */
void wire_play(const struct slice *answers, size_t count, size_t step_bytes);

bool wire_has_answers(void);

/* Whether a transfer was given up before its end. */
bool wire_was_cut(void);

void wire_stop(void);

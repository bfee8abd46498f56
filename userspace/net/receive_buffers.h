/*
 * Buffers that the kernel picks from when bytes arrive, shared by all streams of a thread, so that
 * a waiting receive ties up no memory.
 */
#pragma once

#include "base/slice.h"

#define RECEIVE_BUFFER_BYTES 4096
#define RECEIVE_BUFFER_GROUP 0

/* Sets them up for this thread's loop unless that is done; false without memory. */
bool receive_buffers_prepare(void);

/* The buffer that a completion's flags name. Give it back before returning to the loop. */
const char *receive_buffers_get(unsigned flags);
void receive_buffers_give(unsigned flags);

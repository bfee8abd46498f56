/*
 * A growing queue of bytes: append at the back, consume from the front. A zeroed struct is an empty
 * buffer. The caller bounds its size. After a failed allocation `failed` stays set and appends do
 * nothing, until buffer_release().
 */
#pragma once

#include "base/slice.h"

struct buffer {
	char *data;
	size_t start, end, capacity;
	bool failed;
};

static inline size_t buffer_length(const struct buffer *buffer)
{
	return buffer->end - buffer->start;
}

/* Valid until the buffer next changes. */
static inline struct slice buffer_slice(const struct buffer *buffer)
{
	return slice_skip(slice_make(buffer->data, buffer->end), buffer->start);
}

/* Room for `size` more bytes, or NULL. buffer_commit() adds those that were written. */
char *buffer_reserve(struct buffer *buffer, size_t size);
void buffer_commit(struct buffer *buffer, size_t size);

void buffer_append(struct buffer *buffer, struct slice bytes);
void buffer_append_lower(struct buffer *buffer, struct slice text);
void buffer_append_decimal(struct buffer *buffer, uint64_t value);
void buffer_printf(struct buffer *buffer, const char *format, ...) PRINTF_LIKE(2, 3);

void buffer_consume(struct buffer *buffer, size_t size);

/* Frees the memory and leaves an empty buffer. */
void buffer_release(struct buffer *buffer);

#include "base/buffer.h"

#include <stdarg.h>
#include <stdio.h>

#include "base/decimal.h"
#include "base/pool.h"

#define FIRST_CAPACITY 2048

char *buffer_reserve(struct buffer *buffer, size_t size)
{
	if (buffer->failed)
		return NULL;
	if (buffer->data && size <= buffer->capacity - buffer->end)
		return buffer->data + buffer->end;

	size_t length = buffer_length(buffer);
	size_t capacity = pool_round(MAX(length + size, FIRST_CAPACITY));
	char *data = size < SIZE_MAX / 4 ? pool_take(capacity) : NULL;

	if (!data) {
		buffer->failed = true;
		return NULL;
	}
	if (buffer->data)
		memcpy(data, buffer->data + buffer->start, length);
	pool_give(buffer->data, buffer->capacity);
	*buffer = (struct buffer){ .data = data, .end = length, .capacity = capacity };
	return data + length;
}

void buffer_commit(struct buffer *buffer, size_t size)
{
	assert(size <= buffer->capacity - buffer->end);
	buffer->end += size;
}

void buffer_append(struct buffer *buffer, struct slice bytes)
{
	char *room = bytes.length ? buffer_reserve(buffer, bytes.length) : NULL;

	if (room) {
		memcpy(room, bytes.data, bytes.length);
		buffer->end += bytes.length;
	}
}

void buffer_append_lower(struct buffer *buffer, struct slice text)
{
	char *room = text.length ? buffer_reserve(buffer, text.length) : NULL;

	if (!room)
		return;
	for (size_t i = 0; i < text.length; i++)
		room[i] = ascii_lower(text.data[i]);
	buffer_commit(buffer, text.length);
}

void buffer_append_decimal(struct buffer *buffer, uint64_t value)
{
	char digits[DECIMAL_MAX_DIGITS];

	buffer_append(buffer, decimal_format(digits, value));
}

void buffer_printf(struct buffer *buffer, const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	size_t length = (size_t)vsnprintf(NULL, 0, format, arguments);
	va_end(arguments);

	char *room = buffer_reserve(buffer, MAX(length, length + 1));

	if (!room)
		return;
	va_start(arguments, format);
	(void)vsnprintf(room, length + 1, format, arguments);
	va_end(arguments);
	buffer->end += length;
}

void buffer_consume(struct buffer *buffer, size_t size)
{
	assert(size <= buffer_length(buffer));
	buffer->start += size;
	if (buffer->start == buffer->end)
		buffer->start = buffer->end = 0;
}

void buffer_release(struct buffer *buffer)
{
	pool_give(buffer->data, buffer->capacity);
	*buffer = (struct buffer){ 0 };
}

#include "base/arena.h"

#include <stdarg.h>
#include <stdio.h>

#include "base/decimal.h"
#include "base/pool.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#define RED_ZONE_BYTES 16
#else
#define RED_ZONE_BYTES 0
#define ASAN_POISON_MEMORY_REGION(address, size) ((void)0)
#define ASAN_UNPOISON_MEMORY_REGION(address, size) ((void)0)
#endif

#define BLOCK_BYTES 4096

struct arena_block {
	struct arena_block *next;
	size_t size;
	_Alignas(max_align_t) char data[];
};

void arena_init(struct arena *arena, size_t limit_bytes)
{
	*arena = (struct arena){ .room_bytes = limit_bytes };
}

void arena_release(struct arena *arena)
{
	struct arena_block *block = arena->blocks;

	account_change(arena->account, arena->charged_bytes, 0);

	/* The arena may itself live in one of its blocks. */
	*arena = (struct arena){ 0 };
	while (block) {
		struct arena_block *next = block->next;

		pool_give(block, block->size);
		block = next;
	}
}

static bool add_block(struct arena *arena, size_t needed)
{
	size_t size = pool_round(MAX(sizeof(struct arena_block) + needed, BLOCK_BYTES));
	struct arena_block *block = size <= arena->room_bytes ? pool_take(size) : NULL;

	if (!block)
		return false;
	*block = (struct arena_block){ arena->blocks, size };
	arena->blocks = block;
	arena->room_bytes -= size;
	arena_charge(arena, 0, size);
	arena->next = block->data;
	arena->end = (char *)block + size;
	ASAN_POISON_MEMORY_REGION(arena->next, (size_t)(arena->end - arena->next));
	return true;
}

void *arena_allocate(struct arena *arena, size_t size)
{
	size_t step = align_up(size + RED_ZONE_BYTES, _Alignof(max_align_t));
	bool fits = arena->next && step <= (size_t)(arena->end - arena->next);

	if (size > SIZE_MAX / 4 || (!fits && !add_block(arena, step))) {
		arena->overflowed = true;
		return NULL;
	}
	arena->next += step;
	ASAN_UNPOISON_MEMORY_REGION(arena->next - step, size);
	return arena->next - step;
}

void *arena_allocate_zeroed(struct arena *arena, size_t size)
{
	void *memory = arena_allocate(arena, size);

	return memory ? memset(memory, 0, size) : NULL;
}

struct slice arena_join(struct arena *arena, const struct slice *parts, size_t count)
{
	size_t length = 0;

	for (size_t i = 0; i < count; i++)
		length += parts[i].length;

	char *text = arena_allocate(arena, length + 1);
	char *end = text;

	if (!text)
		return SLICE("");
	for (size_t i = 0; i < count; i++)
		if (parts[i].length)
			end = mempcpy(end, parts[i].data, parts[i].length);
	*end = '\0';
	return slice_make(text, length);
}

struct slice arena_copy(struct arena *arena, struct slice text)
{
	return arena_join(arena, &text, 1);
}

struct slice arena_printf(struct arena *arena, const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	size_t length = (size_t)vsnprintf(NULL, 0, format, arguments);
	va_end(arguments);

	char *text = arena_allocate(arena, MAX(length, length + 1));

	if (!text)
		return SLICE("");
	va_start(arguments, format);
	(void)vsnprintf(text, length + 1, format, arguments);
	va_end(arguments);
	return slice_make(text, length);
}

struct slice arena_decimal(struct arena *arena, uint64_t value)
{
	char digits[DECIMAL_MAX_DIGITS];

	return arena_copy(arena, decimal_format(digits, value));
}

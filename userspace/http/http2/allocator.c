#include "http/http2/allocator.h"

#include <malloc.h>
#include <stdlib.h>

static void *charge(void *account, size_t former_bytes, void *memory)
{
	if (memory)
		account_change(account, former_bytes, malloc_usable_size(memory));
	return memory;
}

static void *allocate(size_t size, void *account)
{
	return charge(account, 0, malloc(size));
}

static void *allocate_zeroed(size_t count, size_t size, void *account)
{
	return charge(account, 0, calloc(count, size));
}

static void *resize(void *memory, size_t size, void *account)
{
	size_t former_bytes = malloc_usable_size(memory);

	return charge(account, former_bytes, realloc(memory, MAX(size, 1)));
}

static void release(void *memory, void *account)
{
	account_change(account, malloc_usable_size(memory), 0);
	free(memory);
}

nghttp2_mem http2_allocator(struct account *account)
{
	return (nghttp2_mem){ .mem_user_data = account,
			      .malloc = allocate,
			      .free = release,
			      .calloc = allocate_zeroed,
			      .realloc = resize };
}

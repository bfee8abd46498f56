#include "base/pool.h"

#include <pthread.h>
#include <stdlib.h>

#define SMALLEST_SHIFT 9
#define CLASS_COUNT 11 /* 512 bytes to 512 KiB */
#ifdef __SANITIZE_ADDRESS__
#define CLASS_LIMIT_BYTES 0
#else
#define CLASS_LIMIT_BYTES (2 * MIB)
#endif

struct free_block {
	struct free_block *next;
};

struct size_class {
	struct free_block *first;
	size_t bytes;
};

static __thread struct size_class classes[CLASS_COUNT];
static __thread bool exit_hook_set;
static pthread_key_t exit_hook;

static void empty_classes(void *unused)
{
	(void)unused;
	for (size_t i = 0; i < CLASS_COUNT; i++) {
		while (classes[i].first) {
			struct free_block *block = classes[i].first;

			classes[i].first = block->next;
			free(block);
		}
		classes[i].bytes = 0;
	}
}

__attribute__((constructor)) static void create_exit_hook(void)
{
	pthread_key_create(&exit_hook, empty_classes);
}

size_t pool_round(size_t size)
{
	if (size <= (size_t)1 << SMALLEST_SHIFT)
		return (size_t)1 << SMALLEST_SHIFT;
	return (size_t)1 << (64 - __builtin_clzll(size - 1));
}

static struct size_class *class_of(size_t rounded)
{
	int index = __builtin_ctzll(rounded) - SMALLEST_SHIFT;

	return index < CLASS_COUNT ? &classes[index] : NULL;
}

void *pool_take(size_t size)
{
	size_t rounded = pool_round(size);
	struct size_class *class = class_of(rounded);

	if (!class || !class->first)
		return malloc(rounded);

	struct free_block *block = class->first;

	class->first = block->next;
	class->bytes -= rounded;
	return block;
}

void pool_give(void *block, size_t size)
{
	size_t rounded = pool_round(size);
	struct size_class *class = class_of(rounded);

	if (!block || !class || class->bytes + rounded > CLASS_LIMIT_BYTES) {
		free(block);
		return;
	}
	if (!exit_hook_set) {
		pthread_setspecific(exit_hook, classes);
		exit_hook_set = true;
	}
	((struct free_block *)block)->next = class->first;
	class->first = block;
	class->bytes += rounded;
}

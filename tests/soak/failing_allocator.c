/*
 * Linked into the daemon for the soak. It makes allocations fail, at random or one by one, and
 * reports the size of the heap, as told by a file that it shares with the test.
 */
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/arena.h"
#include "base/pool.h"
#include "base/random.h"

struct dials {
	_Atomic uint64_t fail_one_in; /* 0 for never */
	_Atomic uint64_t failures;
	_Atomic uint64_t heap_bytes; /* the next allocation after it is zeroed sets it */
	_Atomic uint64_t pooled_bytes; /* the part of the heap that waits in pools for reuse */
	_Atomic uint64_t countdown; /* the allocation that brings it to 0 fails, in an arena too */
};

static struct dials unshared, *dials = &unshared;

static __thread uint64_t heap_calls, own_pooled_bytes;
static pthread_key_t exit_hook;

static void note_pooled(int64_t bytes)
{
	own_pooled_bytes += (uint64_t)bytes;
	atomic_fetch_add_explicit(&dials->pooled_bytes, (uint64_t)bytes, memory_order_relaxed);
}

/* A thread's pool is emptied when it ends. */
static void forget_pool(void *unused)
{
	(void)unused;
	note_pooled(-(int64_t)own_pooled_bytes);
}

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */

/* Without what the sanitizer keeps in quarantine. */
size_t __sanitizer_get_current_allocated_bytes(void);

__attribute__((constructor)) static void share_dials(void)
{
	const char *path = getenv("SOAK_DIALS");
	int fd = path ? open(path, O_RDWR | O_CLOEXEC) : -1;

	pthread_key_create(&exit_hook, forget_pool);
	if (fd < 0)
		return;
	dials = mmap(NULL, sizeof(*dials), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
	assert(dials != MAP_FAILED);
	close(fd);
}

static bool is_chosen(void)
{
	uint64_t left = atomic_load_explicit(&dials->countdown, memory_order_relaxed);

	while (left && !atomic_compare_exchange_weak(&dials->countdown, &left, left - 1))
		continue;
	return left == 1;
}

/* Relaxed, or the dials would order all threads and hide their races. */
static bool fails(void)
{
	uint64_t one_in = atomic_load_explicit(&dials->fail_one_in, memory_order_relaxed);

	heap_calls++;
	if (!atomic_load_explicit(&dials->heap_bytes, memory_order_relaxed))
		atomic_store_explicit(&dials->heap_bytes, __sanitizer_get_current_allocated_bytes(),
				      memory_order_relaxed);
	if (!is_chosen() && (!one_in || random_quick() % one_in))
		return false;
	atomic_fetch_add_explicit(&dials->failures, 1, memory_order_relaxed);
	errno = ENOMEM;
	return true;
}

#define MAY_FAIL(name, parameters, arguments)                    \
	void *__real_##name parameters;                          \
	void *__wrap_##name parameters                           \
	{                                                        \
		return fails() ? NULL : __real_##name arguments; \
	}

MAY_FAIL(malloc, (size_t size), (size))
MAY_FAIL(calloc, (size_t count, size_t size), (count, size))
MAY_FAIL(realloc, (void *memory, size_t size), (memory, size))
MAY_FAIL(reallocarray, (void *memory, size_t count, size_t size), (memory, count, size))
MAY_FAIL(aligned_alloc, (size_t alignment, size_t size), (alignment, size))
MAY_FAIL(strdup, (const char *text), (text))

/* Which call needs a new block depends on what came before it, so any of them may be the one. */
#define MAY_OVERFLOW(type, name, parameters, arguments, nothing) \
	type __real_##name parameters;                           \
	type __wrap_##name parameters                            \
	{                                                        \
		if (!is_chosen())                                \
			return __real_##name arguments;          \
		arena->overflowed = true;                        \
		return nothing;                                  \
	}

MAY_OVERFLOW(void *, arena_allocate, (struct arena * arena, size_t size), (arena, size), NULL)
MAY_OVERFLOW(void *, arena_allocate_zeroed, (struct arena * arena, size_t size), (arena, size),
	     NULL)
MAY_OVERFLOW(struct slice, arena_copy, (struct arena * arena, struct slice text), (arena, text),
	     SLICE(""))
MAY_OVERFLOW(struct slice, arena_decimal, (struct arena * arena, uint64_t value), (arena, value),
	     SLICE(""))
MAY_OVERFLOW(struct slice, arena_join,
	     (struct arena * arena, const struct slice *parts, size_t count), (arena, parts, count),
	     SLICE(""))

void __real_free(void *memory);
void *__real_pool_take(size_t size);
void __real_pool_give(void *block, size_t size);

void __wrap_free(void *memory)
{
	heap_calls++;
	__real_free(memory);
}

/* A block that the heap had no part in came out of the pool, or went into it. */
void *__wrap_pool_take(size_t size)
{
	if (fails())
		return NULL;

	uint64_t calls = heap_calls;
	void *block = __real_pool_take(size);

	if (heap_calls == calls)
		note_pooled(-(int64_t)pool_round(size));
	return block;
}

void __wrap_pool_give(void *block, size_t size)
{
	uint64_t calls = heap_calls;

	__real_pool_give(block, size);
	if (block && heap_calls == calls) {
		pthread_setspecific(exit_hook, &own_pooled_bytes);
		note_pooled((int64_t)pool_round(size));
	}
}

/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */

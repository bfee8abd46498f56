/*
 * Reference-counted bytes that threads share. A byte does not change once another holder may read
 * it.
 */
#pragma once

#include "base/refcount.h"
#include "base/slice.h"

struct blob {
	struct refcount references;
	size_t size;
	void (*release)(struct blob *blob); /* NULL for one from blob_create() */
	_Alignas(max_align_t) char data[];
};

/* One reference to `size` uninitialised bytes, or NULL. */
struct blob *blob_create(size_t size);

/* The same in the caller's own memory, which `release` gives back on whichever thread is last. */
static inline void blob_init(struct blob *blob, size_t size, void (*release)(struct blob *blob))
{
	refcount_init(&blob->references);
	blob->size = size;
	blob->release = release;
}

static inline struct blob *blob_hold(struct blob *blob)
{
	refcount_hold(&blob->references);
	return blob;
}

/* What one of its present holders is to blame for. */
static inline size_t blob_share(const struct blob *blob)
{
	return blob->size / atomic_load_explicit(&blob->references.count, memory_order_relaxed);
}

/* NULL is ignored. */
void blob_drop(struct blob *blob);

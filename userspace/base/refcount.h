/* A reference count that threads share. */
#pragma once

#include <stdatomic.h>

#include "base/macros.h"

struct refcount {
	atomic_uint count;
};

static inline void refcount_init(struct refcount *references)
{
	atomic_init(&references->count, 1);
}

static inline void refcount_hold(struct refcount *references)
{
	atomic_fetch_add_explicit(&references->count, 1, memory_order_relaxed);
}

/* True when that was the last reference. */
static inline bool refcount_drop(struct refcount *references)
{
	return atomic_fetch_sub_explicit(&references->count, 1, memory_order_acq_rel) == 1;
}

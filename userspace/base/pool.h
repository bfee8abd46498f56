/*
 * Scratch blocks in powers of two, recycled through a small cache per thread so that a request in
 * steady state does not call malloc. A block may be given back by any thread. Under ASan nothing
 * is recycled, so that a use after pool_give() is seen.
 */
#pragma once

#include "base/macros.h"

/* The size of the block that pool_take(size) returns. */
size_t pool_round(size_t size);

/* Uninitialised memory, or NULL. */
void *pool_take(size_t size);

/* `size` is what was asked for, or its pool_round(). NULL is ignored. */
void pool_give(void *block, size_t size);

/* Unpredictable bytes for identifiers and jitter, fetched from the kernel in batches. */
#pragma once

#include "base/macros.h"

void random_fill(void *bytes, size_t size);
uint64_t random_u64(void);

/* Uniform but predictable, and cheap enough for every request. */
uint32_t random_quick(void);

/* Large tables and buffers, in huge pages where the kernel has them: fewer TLB misses and pins. */
#pragma once

#include <stddef.h>

/* Zeroed and page-aligned, or NULL. */
void *huge_allocate(size_t size);

/* `size` is what was asked for. NULL is ignored. */
void huge_free(void *memory, size_t size);

/* Gives the memory back, and leaves zeroes for whoever still looks at it. NULL is ignored. */
void huge_discard(void *memory, size_t size);

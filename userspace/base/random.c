#include "base/random.h"

#include <stdlib.h>
#include <string.h>

void random_fill(void *bytes, size_t size)
{
	static __thread char batch[1024];
	static __thread size_t left;

	if (size > sizeof(batch)) {
		arc4random_buf(bytes, size);
		return;
	}
	if (size > left) {
		arc4random_buf(batch, sizeof(batch));
		left = sizeof(batch);
	}
	left -= size;
	memcpy(bytes, batch + left, size);
}

uint64_t random_u64(void)
{
	uint64_t value;

	random_fill(&value, sizeof(value));
	return value;
}

/* A 64-bit linear congruential generator, of which only the upper half is good. */
uint32_t random_quick(void)
{
	static __thread uint64_t state;

	if (!state)
		state = random_u64();
	state = state * 6364136223846793005U + 1;
	return (uint32_t)(state >> 32);
}

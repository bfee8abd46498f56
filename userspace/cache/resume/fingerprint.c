#define XXH_STATIC_LINKING_ONLY

#include "cache/resume/fingerprint.h"

#include <pthread.h>
#include <xxhash.h>

#if defined(__x86_64__) && __has_include(<xxh_x86dispatch.h>)
#include <xxh_x86dispatch.h>
#endif

#include "base/random.h"

struct fingerprint {
	XXH3_state_t state;
};

static pthread_once_t seeded = PTHREAD_ONCE_INIT;
static uint64_t own_seed;

static void choose_seed(void)
{
	own_seed = random_u64();
}

uint64_t fingerprint_seed(void)
{
	pthread_once(&seeded, choose_seed);
	return own_seed;
}

struct fingerprint *fingerprint_create(struct arena *arena)
{
	size_t alignment = _Alignof(struct fingerprint);
	char *memory = arena_allocate_zeroed(arena, sizeof(struct fingerprint) + alignment);

	if (!memory)
		return NULL;

	struct fingerprint *fingerprint = (void *)(memory + -(uintptr_t)memory % alignment);

	fingerprint_reset(fingerprint);
	return fingerprint;
}

void fingerprint_reset(struct fingerprint *fingerprint)
{
	fingerprint_reset_with_seed(fingerprint, fingerprint_seed());
}

void fingerprint_reset_with_seed(struct fingerprint *fingerprint, uint64_t seed)
{
	XXH3_128bits_reset_withSeed(&fingerprint->state, seed);
}

void fingerprint_add(struct fingerprint *fingerprint, struct slice bytes)
{
	XXH3_128bits_update(&fingerprint->state, bytes.data, bytes.length);
}

struct identifier fingerprint_value(const struct fingerprint *fingerprint)
{
	XXH128_hash_t hash = XXH3_128bits_digest(&fingerprint->state);
	struct identifier value;

	memcpy(&value, &hash, sizeof(value));
	return value;
}

/*
 * The keys of session tickets. Wall time is cut into periods, and each has a random key, which is
 * made a period early, seals tickets during its own, and opens them until the next has ended. Any
 * thread may call these.
 */
#pragma once

#include <pthread.h>

#include "base/buffer.h"

#define TICKET_NAME_BYTES 16 /* fixed by OpenSSL */
#define TICKET_MAX_KEYS 9
#define TICKET_MAX_TEXT_BYTES (4 * KIB)
#define TICKET_PERIOD_MS (INT64_C(6) * 3600 * 1000)

struct ticket_key {
	struct {
		unsigned char name[TICKET_NAME_BYTES], cipher[32], mac[32];
	} random;
	uint64_t period;
};

struct ticket_keys {
	pthread_mutex_t lock;
	int64_t period_ms;
	size_t count;
	struct ticket_key items[TICKET_MAX_KEYS]; /* of those of one period, the first seals */
};

void ticket_keys_init(struct ticket_keys *keys, int64_t period_ms);
void ticket_keys_release(struct ticket_keys *keys);

enum ticket_match {
	TICKET_KEY_NONE,
	TICKET_KEY_SEALS,
	TICKET_KEY_OPENS_ONLY,
};

/* Copies the key of that name, or the one that seals if `name` is NULL. */
enum ticket_match ticket_keys_find(struct ticket_keys *keys, int64_t wall_ms,
				   const unsigned char *name, struct ticket_key *key);

/* As versioned text: all of them, or only the first of each period. */
void ticket_keys_export(struct ticket_keys *keys, int64_t wall_ms, bool all, struct buffer *text);

/* Puts those keys ahead of its own, which go on opening tickets. False if it cannot read them. */
bool ticket_keys_import(struct ticket_keys *keys, int64_t wall_ms, struct slice text);

/*
 * 128 bits that stand for a run of bytes, so that it can be compared with another after it has
 * gone. They are seeded at random, and mean nothing to another process.
 */
#pragma once

#include "base/arena.h"
#include "cache/key.h"

struct fingerprint;

/* Of no bytes yet. NULL on the arena's overflow. */
struct fingerprint *fingerprint_create(struct arena *arena);

void fingerprint_reset(struct fingerprint *fingerprint);
void fingerprint_add(struct fingerprint *fingerprint, struct slice bytes);

/* More bytes may be added afterwards. */
struct identifier fingerprint_value(const struct fingerprint *fingerprint);

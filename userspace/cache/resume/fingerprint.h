/*
 * 128 bits that stand for a run of bytes, so that it can be compared with another after it has
 * gone. Each process seeds them at random, so one that is stored needs its seed beside it.
 */
#pragma once

#include "base/arena.h"
#include "cache/key.h"

struct fingerprint;

/* Of no bytes yet. NULL on the arena's overflow. */
struct fingerprint *fingerprint_create(struct arena *arena);

/* This process's. */
uint64_t fingerprint_seed(void);

void fingerprint_reset(struct fingerprint *fingerprint);
void fingerprint_reset_with_seed(struct fingerprint *fingerprint, uint64_t seed);
void fingerprint_add(struct fingerprint *fingerprint, struct slice bytes);

/* More bytes may be added afterwards. */
struct identifier fingerprint_value(const struct fingerprint *fingerprint);

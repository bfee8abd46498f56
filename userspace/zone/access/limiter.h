/*
 * Request rates by zone and client, in one table of fixed size that all threads share and that
 * outlives reloads. An IPv6 client is its /64. A full table forgets those who owe least.
 */
#pragma once

#include "zone/zone.h"

/* Counts a request and returns 0, or returns how long the client must wait to be let through. */
int64_t limiter_wait_us(const struct zone *zone, const struct ip *client, int64_t now_us);

/*
 * The reads that wait for a hard disk, served in one direction by position, and then from the
 * start again. One that has waited too long is served next, and the sweep goes on from there.
 */
#pragma once

#include <stdint.h>

#include "base/list.h"

#define ELEVATOR_DEADLINE_MS 500

struct elevator_request {
	struct list link;
	uint64_t offset;
	int64_t since_ms;
};

struct elevator {
	struct list requests; /* the oldest first */
	uint64_t position; /* where the last read ended */
	unsigned swept; /* requests that were chosen by position since one was overdue */
};

/* The request whose turn it is, or NULL. It stays listed until it is taken. */
struct elevator_request *elevator_choose(const struct elevator *elevator, int64_t now_ms);
void elevator_take(struct elevator *elevator, struct elevator_request *request, int64_t now_ms);

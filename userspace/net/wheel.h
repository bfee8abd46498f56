/*
 * The loop's timers, in a hierarchical wheel. Level n has 64 slots of 64^n ms; a timer sits at the
 * level of the highest digit in which its deadline differs from the wheel's time, and moves down
 * when its slot comes up.
 */
#pragma once

#include "net/loop.h"

#define WHEEL_LEVELS 8
#define WHEEL_SLOTS 64
#define WHEEL_NEVER INT64_MAX
#define WHEEL_MAX_DELAY_MS ((int64_t)1 << 40)

struct wheel {
	int64_t time_ms;
	uint64_t occupied[WHEEL_LEVELS]; /* a set bit may outlast its slot's timers */
	struct list slots[WHEEL_LEVELS][WHEEL_SLOTS];
};

void wheel_init(struct wheel *wheel, int64_t now_ms);
void wheel_set(struct wheel *wheel, struct timer *timer, int64_t deadline_ms);

/* When wheel_advance() next has work, which is no later than the first deadline. */
int64_t wheel_next_ms(struct wheel *wheel);

/* Schedules the tasks of the timers that are due, earliest first. */
void wheel_advance(struct wheel *wheel, int64_t now_ms);

/*
 * Which thread may move a hard disk's arm. Two that read or write in a row at the same time would
 * pay a seek for each piece. A holder that makes no progress loses the turn, so a read that hangs
 * holds nobody else up for long. All of it is under the readers' lock.
 */
#pragma once

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

#define TURN_PATIENCE_MS 1000

enum turn_use {
	TURN_TO_READ,
	TURN_TO_WRITE,
};

struct turn {
	pthread_cond_t ended;
	pthread_t holder;
	int64_t began_ms, until_ms; /* it is free from `until_ms` on */
	int64_t reads_until_ms; /* reads that wait go before the writer until then */
	bool writer_waits;
};

static inline bool turn_is_free(const struct turn *turn, int64_t now_ms)
{
	return now_ms >= turn->until_ms;
}

static inline bool turn_is_mine(const struct turn *turn)
{
	return turn->until_ms && pthread_equal(turn->holder, pthread_self());
}

static inline bool turn_admits_read(const struct turn *turn, int64_t now_ms)
{
	return turn_is_free(turn, now_ms) &&
	       !(turn->writer_waits && now_ms >= turn->reads_until_ms);
}

static inline void turn_take(struct turn *turn, int64_t now_ms)
{
	if (!turn_is_mine(turn))
		turn->began_ms = now_ms;
	turn->holder = pthread_self();
	turn->until_ms = now_ms + TURN_PATIENCE_MS;
}

static inline void turn_end(struct turn *turn)
{
	if (turn_is_mine(turn))
		turn->until_ms = 0;
	pthread_cond_broadcast(&turn->ended);
}

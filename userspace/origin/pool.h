/*
 * The right to have a connection to an origin. All threads draw on one limit, and wait in one queue
 * when it is reached. Each thread keeps its own idle connections, and gives them up when another
 * thread waits.
 */
#pragma once

#include "net/stream.h"
#include "origin/group.h"

#define ORIGIN_MAX_QUEUED 4096

struct origin_pool;

struct origin_permit {
	/* Once granted: a used connection, or NULL for the holder to put its own. */
	struct stream *stream;
	int64_t opened_ms;
	bool reused;

	struct origin_pool *pool; /* NULL when there is no permit */
	atomic_bool granted;
	struct list queue_link, pool_link;
	struct wakeup wakeup;
	int64_t queued_ms;
	struct list turn_link; /* on a list while it waits for a turn */
	bool has_turn;
};

/*
 * Grants the permit at once or schedules `task` when it is. `task` becomes the stream's owner. A
 * connection that has been idle for `max_idle_ms` or more is replaced rather than reused.
 */
enum origin_fault origin_permit_start(struct origin_permit *permit, struct origin *origin,
				      int64_t max_idle_ms, struct task *task);

/* Ends the permit, and passes its stream, which must be between messages, on for reuse. */
void origin_permit_return(struct origin_permit *permit);

/* As origin_permit_return(), but only origin_permit_resume() for `holder` gets the stream. */
void origin_permit_reserve(struct origin_permit *permit, uint64_t holder);

/* In place of origin_permit_start(); false if this thread has no stream reserved for `holder`. */
bool origin_permit_resume(struct origin_permit *permit, struct origin *origin, uint64_t holder,
			  struct task *task);

/* Ends the permit in any state. */
void origin_permit_close(struct origin_permit *permit, enum stream_close how);

/*
 * For one that is granted without a stream, so that a thread dials only a few at once. It gets a
 * turn, or waits until its task is scheduled with a turn or with a stream that another has
 * returned.
 */
void origin_permit_ask_for_turn(struct origin_permit *permit);
/* Or the wait for one. Harmless with neither. */
void origin_permit_end_turn(struct origin_permit *permit);

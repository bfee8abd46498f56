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

struct origin_lease {
	/* Once granted: a used connection, or NULL for the holder to put its own. */
	struct stream *stream;
	int64_t opened_ms;
	bool reused;

	struct origin_pool *pool; /* NULL when there is no lease */
	atomic_bool granted;
	struct list queue_link, pool_link;
	struct wakeup wakeup;
	int64_t queued_ms;
	struct list turn_link; /* on a list while it waits for a turn */
	bool has_turn;
};

/*
 * Grants the lease at once or schedules `task` when it is. `task` becomes the stream's owner. A
 * connection that has been idle for `max_idle_ms` or more is replaced rather than reused.
 */
enum origin_fault origin_lease_start(struct origin_lease *lease, struct origin *origin,
				     int64_t max_idle_ms, struct task *task);

/* Ends the lease, and passes its stream, which must be between messages, on for reuse. */
void origin_lease_return(struct origin_lease *lease);

/* Ends the lease in any state. */
void origin_lease_close(struct origin_lease *lease, enum stream_close how);

/*
 * For one that is granted without a stream, so that a thread dials only a few at once. It gets a
 * turn, or waits until its task is scheduled with a turn or with a stream that another has
 * returned.
 */
void origin_lease_ask_for_turn(struct origin_lease *lease);
/* Or the wait for one. Harmless with neither. */
void origin_lease_end_turn(struct origin_lease *lease);

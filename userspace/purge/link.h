/* How a purge log is tied to the logs of other nodes. */
#pragma once

#include "purge/record.h"

struct purge_link {
	/*
	 * NULL if this node numbers its purges itself. Otherwise it has `rules` added to the log
	 * that the node follows, and waits until they have come back through purge_log_apply().
	 */
	enum purge_result (*append)(struct purge_link *link, struct slice rules,
				    struct purge_position *position, struct error *error);

	/* These have come into force, in order. One call runs at a time. */
	void (*applied)(struct purge_link *link, const struct purge_record *records, size_t count);
};

/*
 * Before the first request. With `append` the node is catching up from now on. Without, a node that
 * followed another log before purges everything, since it cannot know what it has missed. Waits.
 */
bool purge_log_link(struct purge_log *log, struct purge_link *link, struct error *error);

/* Once no request is submitted any more. Waits for those that were; no call follows. */
void purge_log_unlink(struct purge_log *log);

struct purge_position purge_log_position(struct purge_log *log);

/*
 * Makes records durable, each together with its position, and puts them in force. One that does not
 * follow on from the one before, or that cannot be read, purges everything. Waits.
 */
bool purge_log_apply(struct purge_log *log, const struct purge_record *records, size_t count,
		     struct error *error);

/* Sets until when the node is PURGE_CURRENT, then PURGE_STALE, on the monotonic clock; not 0. */
void purge_log_vouch(struct purge_log *log, int64_t current_until_ms, int64_t usable_until_ms);

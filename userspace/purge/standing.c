/* Whether what a node holds may be served, given the purges that it may not have heard of. */
#include "base/clock.h"
#include "purge/private.h"

void purge_log_vouch(struct purge_log *log, int64_t current_until_ms, int64_t usable_until_ms)
{
	log->usable_until_ms = usable_until_ms;
	log->current_until_ms = current_until_ms;
	purge_handover_note_standing(log);
}

static enum purge_standing own_standing(const struct purge_log *log)
{
	int64_t current_until_ms = log->current_until_ms;

	if (current_until_ms == INT64_MAX)
		return PURGE_CURRENT;
	if (!current_until_ms)
		return PURGE_CATCHING_UP;

	int64_t now_ms = clock_monotonic_ms();

	if (now_ms < current_until_ms)
		return PURGE_CURRENT;
	return now_ms < log->usable_until_ms ? PURGE_STALE : PURGE_REVALIDATING;
}

enum purge_standing purge_log_standing(const struct purge_log *log)
{
	enum purge_standing own = own_standing(log);

	return log->handover.board ? purge_handover_standing(log, own) : own;
}

struct purge_position purge_log_position(struct purge_log *log)
{
	pthread_mutex_lock(&log->lock);

	struct purge_position position = log->position;

	pthread_mutex_unlock(&log->lock);
	return position;
}

void purge_log_mirror(struct purge_log *log, volatile unsigned long long *mirror)
{
	pthread_mutex_lock(&log->lock);
	log->mirror = mirror;
	if (mirror)
		*mirror = log->sequence;
	pthread_mutex_unlock(&log->lock);
}

enum purge_sync purge_log_sync(struct purge_log *log, const struct purge_position *asker)
{
	enum purge_standing standing = purge_log_standing(log);

	if (standing != PURGE_CURRENT && standing != PURGE_STALE)
		return PURGE_OUT_OF_SYNC;
	if (!asker->log)
		return PURGE_IN_SYNC;

	struct purge_position own = purge_log_position(log);

	if (purge_position_covers(&own, asker))
		return PURGE_IN_SYNC;
	return standing == PURGE_CURRENT && own.log == asker->log ? PURGE_IN_SYNC_SOON
								  : PURGE_OUT_OF_SYNC;
}

struct purge_position purge_log_onward_position(struct purge_log *log,
						const struct purge_position *asker)
{
	struct purge_position own = purge_log_position(log);

	if (purge_position_covers(&own, asker))
		return own;
	/* No node covers two logs, so the request goes all the way to the origin. */
	return own.log == asker->log ? *asker : (struct purge_position){ .log = UINT64_MAX };
}
